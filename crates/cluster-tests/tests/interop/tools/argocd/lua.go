package main

import (
	"fmt"

	"github.com/argoproj/gitops-engine/pkg/health"
	lua "github.com/yuin/gopher-lua"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
)

// luaCheck is a custom health check for policies, run in the Lua interpreter that Argo CD uses.
type luaCheck struct {
	file string
}

// GetResourceHealth gives the script the object as `obj`. As in Argo CD, most of Lua's standard library is withheld.
func (c luaCheck) GetResourceHealth(object *unstructured.Unstructured) (*health.HealthStatus, error) {
	if c.file == "" || object.GetKind() != "JwtSecretPolicy" {
		return nil, nil
	}
	vm := lua.NewState(lua.Options{SkipOpenLibs: true})
	defer vm.Close()
	lua.OpenBase(vm)
	lua.OpenTable(vm)
	vm.SetGlobal("obj", toLua(vm, object.Object))
	if err := vm.DoFile(c.file); err != nil {
		return nil, err
	}
	result, isTable := vm.Get(-1).(*lua.LTable)
	if !isTable {
		return nil, fmt.Errorf("%s returned no table", c.file)
	}
	status := health.HealthStatusCode(result.RawGetString("status").String())
	return &health.HealthStatus{Status: status, Message: result.RawGetString("message").String()}, nil
}

func toLua(vm *lua.LState, value any) lua.LValue {
	switch value := value.(type) {
	case bool:
		return lua.LBool(value)
	case int64:
		return lua.LNumber(value)
	case float64:
		return lua.LNumber(value)
	case string:
		return lua.LString(value)
	case []any:
		table := vm.NewTable()
		for _, item := range value {
			table.Append(toLua(vm, item))
		}
		return table
	case map[string]any:
		table := vm.NewTable()
		for key, member := range value {
			table.RawSetString(key, toLua(vm, member))
		}
		return table
	}
	return lua.LNil
}

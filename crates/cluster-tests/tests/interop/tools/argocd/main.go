// Command argocd runs one step of an Argo CD reconciliation with gitops-engine, the library in which Argo CD compares,
// syncs and judges health.
//
//	argocd [-health FILE] [-option NAME=true]... diff|sync|health < manifests
//
// It works in the cluster and namespace of $KUBECONFIG, and prints a JSON object with a member for each Kind/name.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/argoproj/gitops-engine/pkg/diff"
	"github.com/argoproj/gitops-engine/pkg/health"
	"github.com/argoproj/gitops-engine/pkg/sync"
	"github.com/argoproj/gitops-engine/pkg/utils/kube"
	"github.com/argoproj/gitops-engine/pkg/utils/tracing"
	"github.com/go-logr/logr"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
)

const (
	manager    = "argocd-controller"
	trackingID = "argocd.argoproj.io/tracking-id"
)

// watched has the resources among which the application's objects are looked for.
var watched = []schema.GroupVersionResource{
	{Version: "v1", Resource: "secrets"},
	{Version: "v1", Resource: "configmaps"},
	{Group: "apps", Version: "v1", Resource: "deployments"},
	{Group: "keywheel.dev", Version: "v1", Resource: "jwtsecretpolicies"},
}

// report says something about each object, by Kind/name.
type report map[string]string

type application struct {
	config    *rest.Config
	kubectl   *kube.KubectlCmd
	namespace string
	options   map[string]bool
	check     luaCheck
	objects   sync.ReconciliationResult
}

func main() {
	app := &application{options: map[string]bool{}}
	flag.StringVar(&app.check.file, "health", "", "the Lua health check of a JwtSecretPolicy")
	flag.Func("option", "ServerSideApply=true, ServerSideDiff=true or Replace=true", func(option string) error {
		if option != "ServerSideApply=true" && option != "ServerSideDiff=true" && option != "Replace=true" {
			return fmt.Errorf("there is no option %q", option)
		}
		app.options[option] = true
		return nil
	})
	flag.Parse()
	step, known := map[string]func() report{"diff": app.diff, "sync": app.sync, "health": app.health}[flag.Arg(0)]
	if !known {
		log.Fatalf("there is no step %q", flag.Arg(0))
	}
	app.load()
	check(json.NewEncoder(os.Stdout).Encode(step()))
}

// load pairs the manifests with the live objects. A live object that has Argo CD's tracking annotation or label and no
// manifest is the application's too, and a sync prunes it.
func (app *application) load() {
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	kubeconfig := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, &clientcmd.ConfigOverrides{})
	namespace, _, err := kubeconfig.Namespace()
	check(err)
	app.namespace, app.config = namespace, must(kubeconfig.ClientConfig())
	app.config.QPS, app.config.Burst = 50, 100
	app.kubectl = &kube.KubectlCmd{Log: logr.Discard(), Tracer: tracing.NopTracer{}}

	targets := must(kube.SplitYAML(must(io.ReadAll(os.Stdin))))
	declared := map[kube.ResourceKey]bool{}
	for _, target := range targets {
		target.SetNamespace(namespace)
		key := kube.GetResourceKey(target)
		id := fmt.Sprintf("app:%s/%s:%s/%s", key.Group, key.Kind, key.Namespace, key.Name)
		check(unstructured.SetNestedField(target.Object, id, "metadata", "annotations", trackingID))
		declared[key] = true
	}
	live := map[kube.ResourceKey]*unstructured.Unstructured{}
	cluster := must(dynamic.NewForConfig(app.config))
	for _, resource := range watched {
		for _, each := range must(cluster.Resource(resource).Namespace(namespace).List(context.Background(), metav1.ListOptions{})).Items {
			key := kube.GetResourceKey(&each)
			if declared[key] || each.GetAnnotations()[trackingID] != "" || each.GetLabels()["app.kubernetes.io/instance"] != "" {
				live[key] = &each
			}
		}
	}
	app.objects = sync.Reconcile(targets, live, namespace, app)
}

// IsNamespaced is true of every kind that is watched.
func (app *application) IsNamespaced(schema.GroupKind) (bool, error) {
	return true, nil
}

// diff reports the objects that are out of sync.
func (app *application) diff() report {
	options := []diff.Option{diff.WithManager(manager), diff.WithLogr(logr.Discard())}
	if app.options["ServerSideApply=true"] || app.options["ServerSideDiff=true"] {
		openAPI, parser, err := app.kubectl.LoadOpenAPISchema(app.config)
		check(err)
		applier, cleanUp, err := kube.ManageServerSideDiffDryRuns(app.config, openAPI, tracing.NopTracer{}, logr.Discard(), nil)
		check(err)
		defer cleanUp()
		options = append(options,
			diff.WithGVKParser(parser),
			diff.WithStructuredMergeDiff(app.options["ServerSideApply=true"]),
			diff.WithServerSideDiff(app.options["ServerSideDiff=true"]),
			diff.WithServerSideDryRunner(diff.NewK8sServerSideDryRunner(applier)))
	}
	outOfSync := report{}
	for i, result := range must(diff.DiffArray(app.objects.Target, app.objects.Live, options...)).Diffs {
		target, live := app.objects.Target[i], app.objects.Live[i]
		switch {
		case target == nil:
			outOfSync[name(live)] = "to be pruned"
		case live == nil:
			outOfSync[name(target)] = "missing"
		case result.Modified:
			outOfSync[name(target)] = fmt.Sprintf("it is %s and would be %s", result.NormalizedLive, result.PredictedLive)
		}
	}
	return outOfSync
}

// sync applies and prunes, and reports what was done to each object.
func (app *application) sync() report {
	openAPI, _, err := app.kubectl.LoadOpenAPISchema(app.config)
	check(err)
	operation, cleanUp, err := sync.NewSyncContext("HEAD", app.objects, app.config, app.config, app.kubectl, app.namespace, openAPI,
		sync.WithLogr(logr.Discard()),
		sync.WithPrune(true),
		sync.WithHealthOverride(app.check),
		sync.WithReplace(app.options["Replace=true"]),
		sync.WithServerSideApply(app.options["ServerSideApply=true"]),
		sync.WithServerSideApplyManager(manager))
	check(err)
	// With one wave and no hooks, one call finishes the operation.
	operation.Sync()
	cleanUp()
	phase, message, results := operation.GetState()
	done := report{}
	for _, result := range results {
		done[result.ResourceKey.Kind+"/"+result.ResourceKey.Name] = result.Message
	}
	if !phase.Successful() {
		log.Fatalf("the sync is %s: %s: %v", phase, message, done)
	}
	return done
}

// health reports the health of each live object that has a check.
func (app *application) health() report {
	statuses := report{}
	for _, live := range app.objects.Live {
		if live == nil {
			continue
		}
		if found := must(health.GetResourceHealth(live, app.check)); found != nil {
			statuses[name(live)] = string(found.Status)
		}
	}
	return statuses
}

func name(object *unstructured.Unstructured) string {
	return object.GetKind() + "/" + object.GetName()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

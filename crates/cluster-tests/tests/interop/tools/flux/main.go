// Command flux runs one step of a Flux reconciliation with Flux's own libraries, set up as its controllers set them up.
//
//	flux [-kustomization FILE] diff|sync|health|wait < manifests
//	flux -release NAME diff < manifests
//
// It works in the cluster and namespace of $KUBECONFIG, and prints a JSON object with a member for each Kind/name.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/fluxcd/cli-utils/pkg/kstatus/polling"
	"github.com/fluxcd/cli-utils/pkg/kstatus/polling/clusterreader"
	"github.com/fluxcd/cli-utils/pkg/kstatus/polling/engine"
	"github.com/fluxcd/cli-utils/pkg/object"
	"github.com/fluxcd/pkg/apis/kustomize"
	"github.com/fluxcd/pkg/runtime/cel"
	"github.com/fluxcd/pkg/ssa"
	"github.com/fluxcd/pkg/ssa/jsondiff"
	"github.com/fluxcd/pkg/ssa/normalize"
	"github.com/fluxcd/pkg/ssa/utils"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"
)

const (
	controller = "kustomize-controller"
	timeout    = 90 * time.Second
)

// report says something about each object, by Kind/name.
type report map[string]string

type reconciler struct {
	manager *ssa.ResourceManager
	poller  *polling.StatusPoller
	objects []*unstructured.Unstructured
}

func main() {
	kustomization := flag.String("kustomization", "", "a Kustomization, whose healthCheckExprs are used")
	release := flag.String("release", "", "compare as a HelmRelease's drift detection does, for the release of this name")
	flag.Parse()

	r := connect(*kustomization)
	ctx := context.Background()
	steps := map[string]func(context.Context) report{"diff": r.diff, "sync": r.sync, "health": r.health, "wait": r.wait}
	if *release != "" {
		steps = map[string]func(context.Context) report{
			"diff": func(ctx context.Context) report { return r.diffRelease(ctx, *release) },
		}
	} else {
		r.manager.SetOwnerLabels(r.objects, "app", "flux-system")
	}
	step, known := steps[flag.Arg(0)]
	if !known {
		log.Fatalf("there is no step %q", flag.Arg(0))
	}
	check(json.NewEncoder(os.Stdout).Encode(step(ctx)))
}

func connect(kustomization string) *reconciler {
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	kubeconfig := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, &clientcmd.ConfigOverrides{})
	namespace, _, err := kubeconfig.Namespace()
	check(err)
	cluster := must(client.New(must(kubeconfig.ClientConfig()), client.Options{}))

	options := polling.Options{ClusterReaderFactory: engine.ClusterReaderFactoryFunc(clusterreader.NewDirectClusterReader)}
	if kustomization != "" {
		var file struct {
			Spec struct {
				HealthCheckExprs []kustomize.CustomHealthCheck `json:"healthCheckExprs"`
			} `json:"spec"`
		}
		check(yaml.Unmarshal(must(os.ReadFile(kustomization)), &file))
		newReader := must(cel.NewStatusReader(file.Spec.HealthCheckExprs))
		options.CustomStatusReaders = []engine.StatusReader{newReader(cluster.RESTMapper())}
	}
	poller := polling.NewStatusPoller(cluster, cluster.RESTMapper(), options)

	objects := must(utils.ReadObjects(os.Stdin))
	for _, each := range objects {
		each.SetNamespace(namespace)
	}
	check(normalize.UnstructuredList(objects))
	owner := ssa.Owner{Field: controller, Group: "kustomize.toolkit.fluxcd.io"}
	return &reconciler{manager: ssa.NewResourceManager(cluster, poller, owner), poller: poller, objects: objects}
}

// diff reports the objects that have drifted.
func (r *reconciler) diff(ctx context.Context) report {
	drifted := report{}
	for _, each := range r.objects {
		change, _, _, err := r.manager.Diff(ctx, each, ssa.DefaultDiffOptions())
		check(err)
		if change.Action != ssa.UnchangedAction {
			drifted[name(change.ObjMetadata)] = change.Action.String()
		}
	}
	return drifted
}

// diffRelease reports the objects of a Helm release that have drifted. The field manager is that of the helm command,
// which stands in for helm-controller's copy of Helm.
func (r *reconciler) diffRelease(ctx context.Context, release string) report {
	utils.SetCommonMetadata(r.objects, map[string]string{"app.kubernetes.io/managed-by": "Helm"}, map[string]string{
		"meta.helm.sh/release-name":      release,
		"meta.helm.sh/release-namespace": r.objects[0].GetNamespace(),
	})
	options := []jsondiff.ListOption{jsondiff.FieldOwner("helm"), jsondiff.Rationalize(true)}
	drifted := report{}
	for _, each := range must(jsondiff.UnstructuredList(ctx, r.manager.Client(), r.objects, options...)) {
		if each.Type != jsondiff.DiffTypeNone {
			drifted[each.GroupVersionKind().Kind+"/"+each.GetName()] = fmt.Sprint(each.Type, " ", each.Patch)
		}
	}
	return drifted
}

// sync applies the objects, and reports those that it changed. Flux first takes over the fields of every manager whose
// name starts with one of those below, so the apply removes whatever they added.
func (r *reconciler) sync(ctx context.Context) report {
	options := ssa.DefaultApplyOptions()
	options.Cleanup.Annotations = []string{corev1.LastAppliedConfigAnnotation}
	options.Cleanup.FieldManagers = []ssa.FieldManager{{Name: "kubectl", OperationType: metav1.ManagedFieldsOperationApply}}
	for _, manager := range []string{"kubectl", "before-first-apply", controller} {
		updates := ssa.FieldManager{Name: manager, OperationType: metav1.ManagedFieldsOperationUpdate}
		options.Cleanup.FieldManagers = append(options.Cleanup.FieldManagers, updates)
	}
	changed := report{}
	for _, change := range must(r.manager.ApplyAllStaged(ctx, r.objects, options)).Entries {
		if change.Action != ssa.UnchangedAction {
			changed[name(change.ObjMetadata)] = change.Action.String()
		}
	}
	return changed
}

// health reports each object's status at the first poll.
func (r *reconciler) health(ctx context.Context) report {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	statuses := report{}
	for event := range r.poller.Poll(ctx, object.UnstructuredSetToObjMetadataSet(r.objects), polling.PollOptions{PollInterval: timeout}) {
		check(event.Error)
		check(event.Resource.Error)
		statuses[name(event.Resource.Identifier)] = event.Resource.Status.String()
		if len(statuses) == len(r.objects) {
			break
		}
	}
	return statuses
}

// wait is a Kustomization's `wait: true`. It fails unless every object becomes healthy.
func (r *reconciler) wait(context.Context) report {
	check(r.manager.Wait(r.objects, ssa.WaitOptions{Interval: 200 * time.Millisecond, Timeout: timeout, FailFast: true}))
	return report{}
}

func name(id object.ObjMetadata) string {
	return id.GroupKind.Kind + "/" + id.Name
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

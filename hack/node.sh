#!/usr/bin/env bash
# Usage: hack/node.sh COMMAND...
#
# Runs COMMAND beside a one-node cluster with a real kubelet and containerd. The cluster lives in its own network, mount
# and process namespaces: it has no route out, and the kernel removes all of it when COMMAND ends.
#
# COMMAND gets NODE_KUBECONFIG, KUBELET_SYNC_SECONDS and two images, built from $KEYWHEEL_BINARY_DIR/keywheel:
#   localhost/keywheel:e2e   from the Dockerfile
#   localhost/app:e2e        from crates/cluster-tests/tests/e2e/app
# There is no cluster DNS. hack/e2e.sh installs what this needs.
set -euo pipefail
source "$(dirname "$0")/lib.sh"

if [ "$(id -u)" != 0 ]; then
  exec sudo --preserve-env env "PATH=$PATH:/usr/sbin:/sbin" "HOME=$HOME" "$0" "$@"
elif [ $$ != 1 ]; then
  exec unshare --mount --net --pid --uts --mount-proc --kill-child "$0" "$@"
fi
trap 'exit 130' INT TERM
need etcd kube-apiserver kube-controller-manager kube-scheduler kube-proxy kubelet kubectl
isolate

dir=/run/keywheel address=10.89.0.1
# A stock kubelet has 60, and so takes up to 90 s to deliver a Secret. Every rotation has to wait that out.
export KUBELET_SYNC_SECONDS=${KUBELET_SYNC_SECONDS:-10}
export NODE_KUBECONFIG=$dir/kubeconfig

launch() { "$@" > "/var/log/$1.log" 2>&1 < /dev/null & }
quietly() { "$@" > /dev/null 2>&1; }
kube() { kubectl --kubeconfig="$NODE_KUBECONFIG" --cache-dir=$dir/cache "$@"; }

keep_off_the_host() {
  local folder setting
  for folder in /run /var/log /var/lib/cni /var/lib/containers /var/lib/kubelet; do
    mkdir -p $folder
    mount -t tmpfs none $folder
  done
  mkdir -p $dir/{cni,sysctl}
  # The kubelet would change these for the whole machine, so it is shown files that already say what it wants.
  for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    [ -e "/proc/sys/${setting%=*}" ] || continue
    echo "${setting#*=}" > "$dir/sysctl/${setting##*/}"
    mount --bind "$dir/sysctl/${setting##*/}" "/proc/sys/${setting%=*}"
  done
  mount --make-rshared /
  hostname node
  ip link set lo up
  ip address add $address/32 dev lo
  # With no route, a connection from the node to a Service would fail before kube-proxy's rules could rewrite it.
  ip route add 10.96.0.0/16 dev lo src $address
}

start_containerd() {
  cat > $dir/cni/pods.conflist << JSON
{
  "cniVersion": "1.0.0",
  "name": "pods",
  "plugins": [
    {"type": "bridge", "isDefaultGateway": true, "hairpinMode": true, "ipam": {"type": "host-local", "subnet": "10.88.0.0/16"}}
  ]
}
JSON
  cat > $dir/containerd.toml << TOML
version = 2
root = "$dir/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt"]

[plugins."io.containerd.grpc.v1.cri"]
# No pause image can be pulled, and the app's sleeps by default.
sandbox_image = "localhost/app:e2e"
restrict_oom_score_adj = true

[plugins."io.containerd.grpc.v1.cri".cni]
conf_dir = "$dir/cni"
bin_dir = "/usr/lib/cni"
TOML
  launch containerd --config $dir/containerd.toml
  await quietly ctr version
}

# load_image NAME BUILD_ARGUMENTS...
load_image() {
  local name=localhost/$1:e2e archive=$dir/$1.tar
  shift
  buildah --storage-driver=vfs build --quiet --pull-never --isolation=chroot --tag="$name" \
    --build-context="binary=$KEYWHEEL_BINARY_DIR" "$@" > /dev/null
  buildah --storage-driver=vfs push --quiet "$name" "docker-archive:$archive:$name"
  ctr --namespace=k8s.io images import "$archive" > /dev/null
}

start_control_plane() {
  make_credentials $dir
  write_kubeconfig "$NODE_KUBECONFIG" https://$address:6443 $dir/apiserver.crt "$(< $dir/token)"
  cd $dir
  launch etcd "${etcd_flags[@]}"
  cd "$OLDPWD"
  launch kube-apiserver "${apiserver_flags[@]}" --advertise-address=$address --service-cluster-ip-range=10.96.0.0/16 \
    --kubelet-preferred-address-types=InternalIP
  await quietly kube get --raw=/readyz
  check_version "$(kube get --raw=/version)"
  launch kube-controller-manager "${controller_flags[@]}"
  launch kube-scheduler --kubeconfig="$NODE_KUBECONFIG" --leader-elect=false --secure-port=0
}

start_node() {
  cat > $dir/kubelet.yaml << YAML
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
syncFrequency: ${KUBELET_SYNC_SECONDS}s
# Nothing outside these namespaces can reach it.
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
# It is a guest here: it manages none of the machine's resources, and takes the machine as it is.
cgroupDriver: cgroupfs
cgroupsPerQOS: false
enforceNodeAllocatable: []
evictionHard: {memory.available: 50Mi}
failCgroupV1: false
failSwapOn: false
imageGCHighThresholdPercent: 100
makeIPTablesUtilChains: false
oomScoreAdj: 0
resolvConf: ""
YAML
  launch kubelet --config=$dir/kubelet.yaml --kubeconfig="$NODE_KUBECONFIG" --node-ip=$address
  kubelet=$!
  # The zeros leave the machine's connection tracking as it is.
  launch kube-proxy --kubeconfig="$NODE_KUBECONFIG" --masquerade-all --oom-score-adj=0 --conntrack-max-per-core=0 \
    --conntrack-tcp-timeout-close-wait=0 --conntrack-tcp-timeout-established=0
  await quietly kube wait node/node --for=condition=Ready --timeout=5s
}

# The kernel would end the containers too, but leave their cgroups on the machine.
remove_containers() {
  { kill -KILL "$kubelet" && wait "$kubelet"; } 2> /dev/null || true
  ctr --namespace=k8s.io task list --quiet | quietly xargs -r -P 4 -n 4 ctr --namespace=k8s.io task remove --force || true
}

keep_off_the_host
trap 'tail -n 10 /var/log/*.log >&2' EXIT
echo "Starting a one-node cluster" >&2
start_containerd
load_image keywheel "$hack/.."
load_image app --build-context=busybox=/usr/bin "$hack/../crates/cluster-tests/tests/e2e/app"
start_control_plane
start_node
trap remove_containers EXIT

"$@"

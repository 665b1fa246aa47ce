#!/usr/bin/env bash
# Usage: hack/mutants.sh
# Plants mistakes in a copy of the source, one at a time, and checks that the model check or the property test finds each.
set -euo pipefail
cd "$(dirname "$0")/.."
# A folder of its own, or Cargo would later take a mutant for the real tests.
export CARGO_TARGET_DIR=$PWD/target/mutants
export MODEL_DEPTH=1 CASES=24
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
status=0

# mutant NAME TEST FINDING FILE OLD NEW: with OLD replaced by NEW in FILE, TEST must fail and report FINDING.
mutant() {
  local name=$1 test=$2 finding=$3 file=$4 old=$5 new=$6 text log=$copy/log
  cp -R Cargo.toml Cargo.lock README.md src crates tests benches examples "$copy"
  text=$(< "$file")
  [[ $text == *"$old"* ]] || { echo "$file no longer has: $old" >&2; exit 1; }
  printf '%s\n' "${text/"$old"/"$new"}" > "$copy/$file"
  if ! cargo test --locked --manifest-path "$copy/Cargo.toml" --package keywheel-engine --lib "$test" > "$log" 2>&1 && grep -q "$finding" "$log"; then
    echo "found: $name ($(grep -m 1 "$finding" "$log"))"
  else
    tail -n 20 "$log" >&2
    echo "NOT FOUND: $name" >&2
    status=1
  fi
}

mutant "promoting early" simulation::no_valid_token 'is refused with write' crates/ring/src/planning/rotation.rs \
  'self.has_propagated(next) && delivery' 'next.serial > 0 && delivery'
mutant "retention from creation" model::any_one_fault 'not true that no valid token is refused' crates/ring/src/keys/key.rs \
  'self.last_signs_at(settings)? +' 'self.last_signs_at(settings).and(Some(self.created_at))? +'
mutant "publishing before storing" model::any_one_fault 'not true that no key is delivered before' crates/engine/src/reconciler/mod.rs \
  'self.generated_keys.clear();' \
  'let early = self.observed.writes(Stage::OwnOutputs, step.state.as_deref(), self.started);
   if !early.is_empty() { return (Phase::Store(step), early); }
   self.generated_keys.clear();'
mutant "an unconditional write" model::two_operators 'not true that' crates/engine/src/output/update.rs \
  '(self.object.as_ref() != Some(&object)).then_some(object)' \
  'let differs = self.object.as_ref() != Some(&object);
   object.metadata.resource_version = "*".into();
   differs.then_some(object)'
mutant "a cap on holds" model::a_secret_that_cannot 'not true that no valid token is refused' crates/ring/src/keys/key.rs \
  'settings.max_hold?' 'settings.max_retention'
mutant "promoting past a pod" model::a_pod_that_reads_once 'not true that no valid token is refused' crates/ring/src/planning/rotation.rs \
  ' && !delivery.pods_lack.contains(&next.kid)' ''
mutant "overwriting a newer copy" model::a_lost_namespace 'not true that' crates/engine/src/identity/conflict.rs \
  '(is_same_ring && !is_ahead)' 'is_same_ring'
mutant "not naming a stale pod" model::a_pod_that_reads_once 'not true that a broken promise' crates/engine/src/reporting/holders.rs \
  '.take(MAX_FINDINGS)' '.take(0)'
mutant "signing under a second kid at once" model::a_verifier_that 'not true that no valid token is refused' crates/ring/src/planning/flush.rs \
  'self.may_sign(name) && self.name_is_ready(name)' 'name.serial > 0'
mutant "no second kid after an expiry" model::a_verifier_that 'not true that no verifier keeps' crates/ring/src/planning/expiry.rs \
  'self.flush_expired(&key);' ''
exit $status

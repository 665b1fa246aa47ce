use keywheel_api::names::label;
use keywheel_engine::resource::{Object, RawPolicy};
use serde_json::json;

use super::*;

fn id(kind: Kind, path: &str) -> Id {
    let (namespace, name) = path.split_once('/').unwrap();
    Id::new(kind, namespace, name)
}

/// A Secret that is labelled for the policy `a/auth`.
fn secret(path: &str, version: u64) -> Object {
    let mut object = Object::new(&id(Kind::Secret, path));
    object.metadata.labels = [(label::POLICY, "auth"), (label::FROM, "a")].map(|(k, v)| (k.into(), v.into())).into();
    object.metadata.resource_version = version.to_string();
    object
}

fn put(cache: &Cache, path: &str, version: u64, source: SeenIn) {
    cache.put(&id(Kind::Secret, path), &secret(path, version), source);
}

/// Puts in the policy `a/auth`, which shares its Secret with these namespaces.
fn put_policy(cache: &Cache, generation: u64, namespaces: &[&str]) {
    let version = generation.to_string();
    let metadata = json!({"namespace": "a", "name": "auth", "generation": generation, "resourceVersion": version});
    let policy = json!({"metadata": metadata, "spec": {"share": {"secret": namespaces}}});
    let policy: RawPolicy = serde_json::from_str(&policy.to_string()).unwrap();
    cache.put(&id(Kind::Policy, "a/auth"), &policy, SeenIn::Watch);
}

/// A cache with one watch for each of the namespaces `a` and `b`, which have each listed a Secret `auth`. Their policy is
/// another shard's if this is a shard.
fn listed(is_shard: bool) -> Cache {
    let cache = Cache::new(is_shard);
    if !is_shard {
        put_policy(&cache, 1, &["a", "b"]);
    }
    for namespace in ["a", "b"] {
        cache.start_list(Kind::Secret, Some(namespace));
        put(&cache, &format!("{namespace}/auth"), 1, SeenIn::List);
        cache.finish_list(Kind::Secret, Some(namespace));
    }
    cache
}

#[test]
fn an_object_is_whole_only_while_its_policy_claims_it() {
    let (cache, policy, copy) = (listed(false), id(Kind::Policy, "a/auth"), id(Kind::Secret, "b/auth"));
    assert!(cache.get::<Object>(&copy).is_some());
    put_policy(&cache, 2, &["a"]);
    assert!(cache.get::<Object>(&copy).is_none());
    assert_eq!(cache.outlined(&policy), std::slice::from_ref(&copy));

    // A read brings the version that the cache already has the outline of.
    put_policy(&cache, 3, &["b"]);
    put(&cache, "b/auth", 1, SeenIn::Reply);
    assert!(cache.get::<Object>(&copy).is_some());

    cache.remove(&policy, &RawPolicy::default());
    assert_eq!(cache.outlined(&policy), [id(Kind::Secret, "a/auth"), copy]);
}

#[test]
fn a_shard_keeps_only_the_names_of_what_other_shards_policies_have_in_their_own_namespaces() {
    let (cache, policy, own) = (listed(true), id(Kind::Policy, "a/auth"), id(Kind::Secret, "a/auth"));
    put(&cache, "a/auth-keyring", 2, SeenIn::Watch);
    let is_another_shards = || {
        assert_eq!(cache.linked_to(&policy), [id(Kind::Secret, "b/auth")]);
        assert_eq!(cache.left_out(&policy), std::slice::from_ref(&own));
        assert!(!cache.contains(&own));
    };
    is_another_shards();
    assert_eq!(cache.left_out(&id(Kind::Policy, "a/aut")), []);

    cache.put(&policy, &RawPolicy::default(), SeenIn::Watch);
    put(&cache, "a/auth", 1, SeenIn::Reply);
    cache.forget_left_out(&policy, &own);
    assert!(cache.contains(&own) && cache.left_out(&policy).is_empty());

    cache.remove(&policy, &RawPolicy::default());
    is_another_shards();
    cache.remove(&own, &secret("a/auth", 3));
    assert_eq!(cache.left_out(&policy), []);
}

use std::time::Duration;

use keywheel_api::names::label;
use keywheel_engine::resource::{Object, RawPolicy};
use serde_json::json;

use super::*;

/// A time that is `second` seconds into the test.
fn at(second: u64) -> Instant {
    static START: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
    *START + Duration::from_secs(second)
}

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

fn put(cache: &Cache, path: &str, version: u64, source: Source) {
    cache.put(&id(Kind::Secret, path), &secret(path, version), source);
}

/// Puts in the policy `a/auth`, which shares its Secret with these namespaces.
fn put_policy(cache: &Cache, generation: u64, namespaces: &[&str]) {
    let version = generation.to_string();
    let metadata = json!({"namespace": "a", "name": "auth", "generation": generation, "resourceVersion": version});
    let policy = json!({"metadata": metadata, "spec": {"share": {"secret": namespaces}}});
    let policy: RawPolicy = serde_json::from_str(&policy.to_string()).unwrap();
    cache.put(&id(Kind::Policy, "a/auth"), &policy, Source::Watch(at(0)));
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
        put(&cache, &format!("{namespace}/auth"), 1, Source::List(at(0)));
        cache.finish_list(Kind::Secret, Some(namespace));
    }
    cache
}

fn answers(cache: &Cache, path: &str, second: u64) -> bool {
    cache.get_as_of::<Object>(&id(Kind::Secret, path), at(second)).is_some()
}

#[test]
fn the_echo_of_a_write_shows_that_its_own_watch_is_complete_until_the_write_was_sent() {
    let (reply, echo) = (Source::Write(at(5)), Source::Watch(at(9)));
    for [first, second] in [[reply, echo], [echo, reply]] {
        let cache = listed(false);
        put(&cache, "a/other", 7, first);
        assert!(!answers(&cache, "a/auth", 1));
        put(&cache, "a/other", 7, second);
        assert!(answers(&cache, "a/auth", 5));
        assert!(!answers(&cache, "a/auth", 6));
        assert!(!answers(&cache, "b/auth", 1), "another namespace has another watch");
        assert_eq!(cache.get_as_of::<Object>(&id(Kind::Secret, "a/other"), at(5)).unwrap().1, at(9));
    }
}

#[test]
fn nothing_else_shows_that_a_watch_is_complete() {
    let cache = listed(false);
    // This write changed nothing, so its version was stored long before it was sent.
    put(&cache, "a/other", 7, Source::Watch(at(1)));
    put(&cache, "a/other", 7, Source::of_write(at(5), "7", "7"));
    // After a restore of etcd, a write gets a version that the watch has passed.
    put(&cache, "a/other", 3, Source::Write(at(5)));
    // A list that shows a write may have yet to show what came before it.
    put(&cache, "a/third", 8, Source::List(at(6)));
    put(&cache, "a/third", 8, Source::Write(at(5)));
    assert!(!answers(&cache, "a/auth", 1));
}

#[test]
fn a_complete_watch_does_not_vouch_for_a_reply_or_outlast_a_new_list() {
    let cache = listed(false);
    for source in [Source::Write(at(5)), Source::Watch(at(5))] {
        put(&cache, "a/other", 7, source);
    }
    cache.remove(&id(Kind::Secret, "a/other"), &secret("a/other", 8));
    put(&cache, "a/other", 7, Source::Reply);
    assert!(answers(&cache, "a/auth", 5) && !answers(&cache, "a/other", 5));

    cache.start_list(Kind::Secret, Some("a"));
    assert!(!answers(&cache, "a/auth", 5));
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
    put(&cache, "b/auth", 1, Source::Reply);
    assert!(cache.get::<Object>(&copy).is_some());

    cache.remove(&policy, &RawPolicy::default());
    assert_eq!(cache.outlined(&policy), [id(Kind::Secret, "a/auth"), copy]);
}

#[test]
fn a_shard_keeps_only_the_names_of_what_other_shards_policies_have_in_their_own_namespaces() {
    let (cache, policy, own) = (listed(true), id(Kind::Policy, "a/auth"), id(Kind::Secret, "a/auth"));
    put(&cache, "a/auth-keyring", 2, Source::Watch(at(1)));
    let is_another_shards = || {
        assert_eq!(cache.linked_to(&policy), [id(Kind::Secret, "b/auth")]);
        assert_eq!(cache.left_out(&policy), std::slice::from_ref(&own));
        assert!(!cache.contains(&own));
    };
    is_another_shards();
    assert_eq!(cache.left_out(&id(Kind::Policy, "a/aut")), []);

    cache.put(&policy, &RawPolicy::default(), Source::Watch(at(2)));
    put(&cache, "a/auth", 1, Source::Reply);
    cache.forget_left_out(&policy, &own);
    assert!(cache.contains(&own) && cache.left_out(&policy).is_empty());

    cache.remove(&policy, &RawPolicy::default());
    is_another_shards();
    cache.remove(&own, &secret("a/auth", 3));
    assert_eq!(cache.left_out(&policy), []);
}

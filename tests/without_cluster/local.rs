//! `local`, with `sign --dir` and `verify --dir`.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Command};

use serde_json::Value;
use tempfile::TempDir;
use testkit::{
    Background, Output, Run,
    cli::{HEAD, assert_says},
    command, eventually, items, keywheel, next_second,
    steps::{now, wait_past},
    wait_until,
};

const FAST: &str = "{algorithm: ES256, ttl: 10m, propagationDelay: 1s, maxKeys: 1000, rotation: {interval: 1s}}";
const LEGACY: &str = "u8Zq1vTn4LxW7cKp0RdY3hGm6BfJ9sAe2NiV5oXt";

struct Home(TempDir);

impl Home {
    fn with(spec: &str) -> Self {
        let home = Self(TempDir::new().unwrap());
        home.edit(spec);
        home
    }

    /// Edits the spec, and runs `local --once`, which must succeed.
    #[track_caller]
    fn apply(&self, spec: &str) {
        self.edit(spec);
        self.once(&[]).success();
    }

    fn edit(&self, spec: &str) {
        fs::write(self.path("policy.yaml"), format!("{HEAD}spec: {spec}\n")).unwrap();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = keywheel();
        command.current_dir(&self.0).args(arguments).args(["--dir", "keys"]);
        command
    }

    fn once(&self, more: &[&str]) -> Output {
        self.command(&["local", "-f", "policy.yaml", "--once"]).args(more).run()
    }

    fn start(&self, more: &[&str]) -> Background {
        let process = Background::spawn(self.command(&["local", "-f", "policy.yaml"]).args(more), &self.path("log"));
        wait_until("the keys", || !self.read("keys/ttl").is_empty());
        process
    }

    fn kid(&self) -> String {
        eventually("current.kid", || Some(self.read("keys/current.kid")).filter(|kid| !kid.is_empty()))
    }

    fn accepted(&self) -> Vec<String> {
        let jwks: Value = eventually("jwks.json", || serde_json::from_str(&self.read("keys/jwks.json")).ok());
        items(&jwks["keys"]).iter().map(|key| key["kid"].as_str().unwrap().into()).collect()
    }

    fn sign(&self) -> String {
        self.command(&["sign"]).run().success().trim().into()
    }

    fn verify(&self, token: &str) -> Output {
        self.command(&["verify", token]).run()
    }

    fn names(&self, directory: &str) -> Vec<String> {
        let files = fs::read_dir(self.path(directory)).unwrap();
        let mut names: Vec<String> = files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }
}

#[test]
fn once_writes_private_entries_keeps_the_ring_apart_and_then_changes_nothing() {
    let home = Home::with("{algorithm: ES256, secret: {templates: {app.env: 'KID={{ current.kid }}'}}}");
    let log = home.once(&[]).stderr;
    let entries =
        ["algorithm", "app.env", "current.jwk", "current.key", "current.kid", "current.pub", "jwks.json", "ttl"];
    assert_eq!(home.names("keys")[3..], entries);
    assert_eq!(home.read("keys/app.env"), format!("KID={}", home.kid()));
    assert!(!log.contains(home.read("keys/current.key").lines().nth(1).unwrap()));
    let mode = |name| fs::metadata(home.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(["keys", "keys/..data", "keys.keyring"].map(mode), [0o700; 3]);
    assert_eq!(["keys/current.key", "keys.keyring/keyring.json"].map(mode), [0o600; 2]);

    let (token, names, ring) = (home.sign(), home.names("keys"), home.read("keys.keyring/keyring.json"));
    home.once(&[]).success();
    assert_eq!((home.names("keys"), home.read("keys.keyring/keyring.json")), (names, ring));
    home.verify(&token).success();

    home.apply("{algorithm: ES256}");
    assert!(!home.names("keys").contains(&"app.env".into()));
    assert_says(&home.once(&["--keyring-dir", "keys/ring"]).failure(), &["outside --dir"]);
}

#[test]
fn a_request_waits_for_a_window_and_the_log_says_which() {
    let opens = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(48);
    let spec = |trigger: &str, schedule: &str| {
        format!("{{rotation: {{trigger: {trigger}, windows: [{{schedule: '{schedule}', duration: 1h}}]}}}}")
    };
    let closed = opens.strftime("0 %H %d %m *").to_string();
    let home = Home::with(&spec("a", &closed));
    home.once(&[]).success();
    let first = home.kid();
    home.edit(&spec("b", &closed));
    let until = opens.strftime("%FT%H:00:00Z: the rotation").to_string();
    assert_says(&home.once(&[]).stderr, &["WaitingForWindow", &until]);
    assert_eq!(home.kid(), first);

    home.apply(&spec("b", "* * * * *"));
    assert_ne!(home.kid(), first);
}

#[test]
fn a_second_copy_is_refused_and_sigterm_ends_the_first() {
    let home = Home::with("{}");
    let mut first = home.start(&["--exec", "touch started"]);
    assert_says(&home.once(&[]).failure(), &["another `keywheel local`"]);
    assert_says(&home.once(&["--keyring-dir", "elsewhere"]).failure(), &["another `keywheel local`"]);
    wait_until("the loop", || home.path("started").exists());
    first.signal("TERM");
    assert!(first.wait().success());
}

#[test]
fn no_token_is_lost_however_often_it_is_killed() {
    let home = Home::with(FAST);
    let mut tokens = Vec::new();
    for _ in 0..5 {
        let ring = home.read("keys.keyring/keyring.json");
        let mut process = home.start(&[]);
        // Just after the ring is stored, the entries are being written.
        while home.read("keys.keyring/keyring.json") == ring {
            assert_eq!(process.exited(), None);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        process.kill();
        tokens.push(home.sign());
        tokens.iter().for_each(|token| drop(home.verify(token).success()));
    }
    home.once(&[]).success();
    assert!(home.accepted().len() > 2, "nothing rotated");
    assert_eq!(home.names("keys").iter().filter(|name| name.starts_with("..")).count(), 2);
    tokens.iter().for_each(|token| drop(home.verify(token).success()));
}

#[test]
fn edits_of_the_file_rotate_pin_and_revoke() {
    let home = Home::with("{propagationDelay: 1s}");
    let _process = home.start(&[]);
    let (first, token) = (home.kid(), home.sign());
    home.edit("{propagationDelay: 1s, rotation: {trigger: a}}");
    wait_until("a rotation", || home.kid() != first);
    home.verify(&token).success();
    home.edit(&format!("{{propagationDelay: 1s, pin: {first}}}"));
    wait_until("the rollback", || home.kid() == first);
    home.edit(&format!("{{revoke: [{{kid: {first}}}]}}"));
    wait_until("the revocation", || !home.accepted().contains(&first));
    assert_says(&home.verify(&token).stdout, &["was revoked at"]);
}

#[test]
fn under_a_broken_file_keys_still_expire() {
    let home = Home::with("{ttl: 1s, propagationDelay: 1s, rotation: {interval: 2s}}");
    let mut process = home.start(&[]);
    home.edit("{ttl: 1h, algorithm: [");
    wait_until("the warning", || process.log().contains("the last good policy stays in force"));
    let signer = home.kid();
    wait_until("the expiry", || !home.accepted().contains(&signer));

    process.kill();
    let signer = home.kid();
    wait_until("an expiry by --once", || {
        assert_says(&home.once(&[]).failure(), &["not valid YAML"]);
        !home.accepted().contains(&signer)
    });
    assert_eq!(home.read("keys/ttl"), "1");
}

#[test]
fn the_command_runs_once_for_each_change_and_is_owed_until_it_succeeds() {
    let home = Home::with("{}");
    let note =
        ["--exec", r#"test "$(cat "$KEYWHEEL_DIR/current.kid")" = "$KEYWHEEL_KID" && echo "$KEYWHEEL_KID" >> runs"#];
    assert_says(&home.once(&["--exec", "exit 7"]).failure(), &["--exec command failed", "7"]);
    assert_eq!(home.once(&["--exec", "kill -KILL $PPID"]).status.code(), None);
    let first = home.kid();
    home.once(&note).success();
    home.once(&note).success();
    home.edit("{rotation: {trigger: a}}");
    home.once(&note).success();
    assert_ne!(home.kid(), first);
    assert_eq!(home.read("runs"), format!("{first}\n{}\n", home.kid()));
}

/// A command that succeeds while the file `up` exists. Each failure adds a line to the file `failures`.
const WHILE_UP: [&str; 2] = ["--exec", "test -e up || { echo >> failures; false; }"];
const BRIEF: &str = "ttl: 1s, retentionFactor: 1, propagationDelay: 1s";

#[test]
fn keys_are_held_from_one_run_to_the_next_until_the_command_succeeds() {
    let home = Home::with(&format!("{{{BRIEF}}}"));
    fs::write(home.path("up"), "").unwrap();
    home.once(&WHILE_UP).success();
    let first = home.kid();
    fs::remove_file(home.path("up")).unwrap();
    // The app has been told of the Next key, so that one may sign.
    home.edit(&format!("{{{BRIEF}, rotation: {{interval: 1s}}}}"));
    wait_until("a rotation", || !home.once(&WHILE_UP).status.success());
    let (second, accepted) = (home.kid(), home.accepted());
    assert_ne!(second, first);

    // Without the hold, the first key would expire and the third would sign within half of this time.
    for _ in 0..8 {
        next_second();
        assert_says(&home.once(&WHILE_UP).failure(), &["--exec command failed", "no key is promoted"]);
        assert_eq!((&home.kid(), &home.accepted()), (&second, &accepted));
    }

    fs::write(home.path("up"), "").unwrap();
    home.once(&WHILE_UP).success();
    assert!(home.accepted().contains(&first), "the app has signed with it until now");
    wait_until("a rotation and an expiry", || {
        home.once(&WHILE_UP).success();
        home.kid() != second && !home.accepted().contains(&first)
    });
}

#[test]
fn a_running_copy_holds_its_keys_while_the_command_fails_and_goes_on_after_that() {
    let home = Home::with(&format!("{{{BRIEF}, rotation: {{interval: 1s}}}}"));
    let _process = home.start(&WHILE_UP);
    let (first, accepted) = (home.kid(), home.accepted());
    wait_until("three failures, which take three seconds", || home.read("failures").len() >= 3);
    assert_eq!((&home.kid(), &home.accepted()), (&first, &accepted));
    fs::write(home.path("up"), "").unwrap();
    wait_until("a rotation and an expiry", || !home.accepted().contains(&first));
}

#[test]
fn a_revocation_does_not_wait_for_a_command_that_hangs() {
    let home = Home::with("{}");
    let _process = home.start(&["--exec", "echo >> runs; while [ -e policy.yaml ]; do sleep 1; done"]);
    wait_until("the command", || home.path("runs").exists());
    let first = home.kid();
    home.edit(&format!("{{revoke: [{{kid: {first}}}]}}"));
    wait_until("the revocation", || !home.accepted().contains(&first));
    assert_ne!(home.kid(), first);
    assert_eq!(home.read("runs"), "\n");
}

/// What `git add -A` stages beside the directories.
fn staged(home: &Home) -> Vec<String> {
    let git = |arguments: &[&str]| {
        let mut git = command("git");
        git.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("GIT_CONFIG_NOSYSTEM", "1");
        git.current_dir(&home.0).args(arguments).run().success()
    };
    git(&["init"]);
    git(&["add", "-A"]);
    git(&["ls-files"]).lines().map(String::from).collect()
}

#[test]
fn git_stages_nothing_from_the_directories() {
    let home = Home::with("{}");
    home.once(&["--exec", "true"]).success();
    assert_eq!(staged(&home), ["policy.yaml"]);
    fs::remove_dir_all(home.path("keys")).unwrap();
    home.once(&[]).success();
    assert_eq!(staged(&home), ["policy.yaml"]);
}

#[test]
fn in_directories_that_have_other_files_git_stages_those_and_no_key() {
    let home = Home::with("{}");
    for directory in ["keys", "keys.keyring"] {
        fs::create_dir(home.path(directory)).unwrap();
        fs::write(home.path(directory).join("README"), "mine").unwrap();
    }
    home.once(&["--exec", "true"]).success();
    let mut files = staged(&home);
    files.retain(|file| !home.path(file).is_symlink());
    assert_eq!(files, ["keys.keyring/README", "keys/README", "policy.yaml"]);
}

#[test]
fn a_template_may_be_called_gitignore() {
    let home = Home::with("{secret: {templates: {.gitignore: mine}}}");
    home.once(&[]).success();
    assert_eq!(home.read("keys/.gitignore"), "mine");
}

#[test]
fn what_is_lost_is_rebuilt_and_an_old_ring_brings_no_revoked_key_back() {
    let home = Home::with("{}");
    home.once(&[]).success();
    let (first, ring) = (home.kid(), home.path("keys.keyring/keyring.json"));
    let backup = fs::read(&ring).unwrap();
    home.apply(&format!("{{revoke: [{{kid: {first}}}]}}"));
    home.edit("{}");
    let (accepted, token) = (home.accepted(), home.sign());

    let harms: [&dyn Fn(); 4] = [
        &|| fs::write(&ring, &backup).unwrap(),
        &|| fs::remove_dir_all(home.path("keys.keyring")).unwrap(),
        &|| fs::remove_dir_all(home.path("keys")).unwrap(),
        &|| fs::write(home.path("keys/jwks.json"), "edited").unwrap(),
    ];
    for harm in harms {
        harm();
        home.once(&[]).success();
        assert_eq!(home.accepted(), accepted);
        home.verify(&token).success();
    }
    fs::write(&ring, "damaged").unwrap();
    assert_says(&home.once(&[]).failure(), &["the key ring is damaged"]);
    assert_eq!((home.accepted(), home.read("keys.keyring/keyring.json")), (accepted, "damaged".into()));
}

#[test]
fn a_key_is_imported_from_a_secret_in_the_same_file() {
    let spec = "{import: {secretName: legacy, current: {key: JWT_SECRET}}}";
    let home = Home::with(spec);
    assert_says(&home.once(&[]).failure(), &["the Secret legacy must be another document"]);
    let secret =
        format!("apiVersion: v1\nkind: Secret\nmetadata: {{name: legacy}}\nstringData: {{JWT_SECRET: {LEGACY}}}");
    home.apply(&format!("{spec}\n---\n{secret}"));
    assert_eq!(home.read("keys/current.key"), LEGACY);
    assert!(!home.read("keys.keyring/policy.json").contains(LEGACY));
    home.apply(spec);
}

#[test]
fn a_bad_start_harms_nothing() {
    let home = Home::with("{ttl: 3600}");
    assert_says(&home.once(&[]).failure(), &["spec.ttl", "90s"]);
    assert_eq!(home.names(""), ["policy.yaml"]);

    home.edit(&format!("{{}}\n---\n{}", HEAD.replace("auth", "second")));
    assert_says(&home.once(&[]).failure(), &["--policy", "auth, second"]);

    fs::create_dir(home.path("keys")).unwrap();
    fs::write(home.path("keys/current.key"), "mine").unwrap();
    assert_says(&home.once(&["--policy", "second"]).failure(), &["current.key", "not keywheel's"]);
    assert_eq!((home.names("keys").len(), home.read("keys/current.key")), (1, "mine".into()));
}

#[test]
fn another_policy_or_an_edit_that_kubectl_would_refuse_changes_nothing() {
    let home = Home::with("{maxKeys: 2}");
    home.once(&[]).success();
    let before = ["keys/jwks.json", "keys/ttl"].map(|name| home.read(name));
    home.edit("{maxKeys: 2, algorithm: ES256, ttl: 1h}");
    assert_says(&home.once(&[]).failure(), &["spec.algorithm"]);
    fs::write(home.path("policy.yaml"), HEAD.replace("auth", "billing") + "spec: {algorithm: HS512, ttl: 1h}").unwrap();
    assert_says(&home.once(&[]).failure(), &["policy auth", "--dir"]);
    assert_eq!(["keys/jwks.json", "keys/ttl"].map(|name| home.read(name)), before);
}

#[test]
fn a_mistyped_revocation_is_a_failure() {
    let home = Home::with("{}");
    home.once(&[]).success();
    home.edit("{revoke: [{kid: typo}]}");
    assert_says(&home.once(&[]).failure(), &["knows no key"]);
}

#[test]
fn after_a_pause_it_reads_the_file_before_it_rotates() {
    let spec = |more: &str| format!("{{propagationDelay: 1s, rotation: {{interval: 4s}}, {more}}}");
    let home = Home::with(&spec("ttl: 1h"));
    let process = home.start(&[]);
    // By now it has done its first work, and sleeps until the rotation.
    wait_past(now() + 1);

    process.signal("STOP");
    let signer = home.kid();
    home.edit(&spec("ttl: 2h, suspend: true"));
    wait_past(now() + 4);
    process.signal("CONT");
    wait_until("the edit to be read", || home.read("keys/ttl") == "7200");
    assert_eq!(home.kid(), signer);
}

//! `keywheel local`, whose policy is a file.

use std::fs;

use testkit::{
    Background,
    cli::HEAD,
    eventually, keywheel,
    steps::{now, wait_past, wait_until},
};

#[test]
fn after_a_pause_it_reads_the_file_before_it_rotates() {
    let home = tempfile::tempdir().unwrap();
    let write = |more: &str| {
        let spec = format!("spec: {{propagationDelay: 1s, rotation: {{interval: 4s}}, {more}}}");
        fs::write(home.path().join("policy.yaml"), format!("{HEAD}{spec}\n")).unwrap();
    };
    let read = |entry: &str| fs::read_to_string(home.path().join("keys").join(entry)).ok();
    write("ttl: 1h");
    let mut command = keywheel();
    command.current_dir(&home).args(["local", "-f", "policy.yaml", "--dir", "keys"]);
    let process = Background::spawn(&mut command, &home.path().join("log"));
    eventually("the keys", || read("ttl"));
    // By now it has done its first work, and sleeps until the rotation.
    wait_past(now() + 1);

    process.signal("STOP");
    let signer = read("current.kid").unwrap();
    write("ttl: 2h, suspend: true");
    wait_past(now() + 4);
    process.signal("CONT");
    wait_until("the edit to be read", || read("ttl").is_some_and(|ttl| ttl == "7200"));
    assert_eq!(read("current.kid").unwrap(), signer);
}

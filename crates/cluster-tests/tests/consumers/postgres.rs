//! The database recipe, on a PostgreSQL server of the test's own.

use std::collections::BTreeSet;
use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use serde_json::json;
use tempfile::TempDir;
use testkit::{Background, hack, repository, steps::*, volume::Volume};

use crate::app::python;
use crate::history::{History, project};
use crate::recipe::{Pace, manifest};
use crate::traffic::{ROTATIONS, keep_up};

const NOBODY: u32 = 65534;

/// The folder of the newest server that Debian has installed. Elsewhere it is empty, which leaves it to the PATH.
fn binaries() -> PathBuf {
    let newest = || {
        let versions = fs::read_dir("/usr/lib/postgresql").ok()?.flatten().map(|version| version.path().join("bin"));
        versions.filter(|bin| bin.join("initdb").exists()).max()
    };
    if newest().is_none() {
        hack("apt.sh").arg("postgresql").run().success();
    }
    newest().unwrap_or_default()
}

struct Postgres {
    server: Background,
    dir: TempDir,
    port: u16,
    binaries: PathBuf,
}

impl Postgres {
    fn start() -> Self {
        let (dir, binaries) = (TempDir::new().unwrap(), binaries());
        // PostgreSQL refuses to run as root.
        let as_root = dir.path().metadata().unwrap().uid() == 0;
        if as_root {
            chown(dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let tool = |name| {
            let mut tool = command(binaries.join(name));
            if as_root {
                tool.uid(NOBODY).gid(NOBODY);
            }
            tool.current_dir(dir.path()).env("LC_ALL", "C").args(["-D", "data"]);
            tool
        };
        let options = ["--no-sync", "-U", "admin", "--auth-local=trust", "--auth-host=scram-sha-256"];
        tool("initdb").args(options).run().success();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut server = tool("postgres");
        server.args(["-F", "-h", "127.0.0.1", "-p", &port.to_string(), "--log_statement=all", "-k"]).arg(dir.path());
        let postgres = Self { server: Background::spawn(&mut server, &dir.path().join("log")), dir, port, binaries };
        wait_until("PostgreSQL", || postgres.admin().args(["-c", ""]).run().status.success());
        postgres
    }

    fn psql(&self, url: &str) -> Command {
        let mut psql = command(self.binaries.join("psql"));
        psql.args(["--no-psqlrc", "--no-password", "--quiet", "-At", "--set=ON_ERROR_STOP=1", url]);
        psql
    }

    fn admin(&self) -> Command {
        self.psql(&format!("host={} port={} user=admin dbname=postgres", self.dir.path().display(), self.port))
    }

    /// A new connection of the app, which has this version of the Secret.
    fn app(&self, entries: &Entries, sql: &str) -> Command {
        let url = entries["DATABASE_URL"].strip_suffix("@postgres:5432/shop").unwrap();
        let mut psql = self.psql(&format!("{url}@127.0.0.1:{}/shop", self.port));
        psql.args(["-c", sql]);
        psql
    }

    fn column(&self, sql: &str) -> BTreeSet<String> {
        self.admin().args(["-c", sql]).run().success().lines().map(String::from).collect()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Killing it would leave its shared memory behind.
        if self.server.exited().is_none() {
            self.server.signal("QUIT");
            self.server.wait();
        }
    }
}

#[test]
fn apps_roll_from_role_to_role_with_no_failed_connection_and_a_dead_key_is_locked_out() {
    let db = Postgres::start();
    db.admin().arg("-f").arg(repository("examples/apps/postgres/setup.sql")).run().success();
    db.column("ALTER ROLE shop_rotator PASSWORD 'rotator'");

    let (ns, _operator) = start();
    let pace = Pace { ttl: 2, propagation_delay: 7, interval: Some(7) };
    let name = Pace { interval: None, ..pace }.apply(&ns, "postgres/policy.yaml");
    let (app, job) = (ns.apply(manifest("postgres/app.yaml")), ns.apply(manifest("postgres/job.yaml")));
    let mut history = History::of(&ns, &app);
    let first = history.first().clone();
    let mut volume = Volume::new(&project(&job, &first));
    let mut sync = python("examples/apps/postgres/sync_roles.py");
    sync.arg(volume.path().join("roles.json")).arg("shop");
    sync.env("ADMIN_DATABASE_URL", format!("postgresql://shop_rotator:rotator@127.0.0.1:{}/postgres", db.port));
    let sync = Background::spawn(&mut sync, &ns.cluster().scratch("sync_roles.log"));
    wait_until("the first role", || db.app(&first, "CREATE TABLE orders (who text)").run().status.success());

    let mut passwords = BTreeSet::new();
    let mut round = || {
        history.look(&ns);
        // The job's volume is behind one app's, and ahead of the other's.
        volume.deliver(&project(&job, history.late_by(Duration::from_secs(1))));
        for lag in [0, 5] {
            let entries = history.late_by(Duration::from_secs(lag));
            db.app(entries, "INSERT INTO orders VALUES (session_user)").run().success();
            passwords.insert(entries["current.key"].clone());
        }
        passwords.len()
    };
    let hold = |entries| Background::spawn(&mut db.app(entries, "SELECT pg_sleep(600)"), &ns.cluster().scratch("psql"));
    let await_session = || wait_until("a session", || !db.column(SLEEPERS).is_empty());
    const SLEEPERS: &str = "SELECT usename FROM pg_stat_activity WHERE wait_event = 'PgSleep'";

    let mut session = hold(&first);
    await_session();
    ns.apply(pace.policy("postgres/policy.yaml"));
    keep_up(|| round() > ROTATIONS && session.exited().is_some());
    assert!(session.log().contains("terminating connection due to administrator command"), "{}", session.log());
    assert!(db.app(&first, "SELECT 1").run().failure().contains("password authentication failed"));

    // A revocation ends the open sessions too, and leaves exactly the roles of the accepted keys.
    Pace { interval: None, ..pace }.apply(&ns, "postgres/policy.yaml");
    let leaked = ns.entries(&name);
    let mut session = hold(&leaked);
    await_session();
    ns.edit(&name, json!({"revoke": [{"kid": leaked["current.kid"]}]}));
    wait_until("the revoked role to go", || {
        volume.deliver(&project(&job, &ns.entries(&name)));
        let accepted = ns.accepted_kids(&name).iter().map(|kid| format!("shop-{kid}")).collect();
        session.exited().is_some() && db.column("SELECT rolname FROM pg_roles WHERE rolname ~ '^shop-'") == accepted
    });
    db.app(&leaked, "SELECT 1").run().failure();
    let writers = db.app(&ns.entries(&name), "SELECT count(DISTINCT who) FROM orders").run().success();
    assert_eq!(writers.trim(), passwords.len().to_string());

    let logs = db.server.log() + &sync.log();
    assert!(logs.contains("PASSWORD 'SCRAM-SHA-256") && !passwords.iter().any(|password| logs.contains(password)));
    assert!(!sync.log().contains("ERROR"), "{}", sync.log());
}

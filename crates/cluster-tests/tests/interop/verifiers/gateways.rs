//! nginx and Traefik, which ask `/verify` about each token, and the alert on a stolen key.

use std::collections::VecDeque;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use testkit::http::{request, request_with};
use testkit::verifiers::{SigningKey, unix_now};
use testkit::{Background, program::*, repository, steps::*, tool};

const TTL: u64 = 6;
/// How far the slowest honest signer lags behind the Secret. `propagationDelay` is two seconds.
const LAG: Duration = Duration::from_millis(1500);

struct Gateways {
    addresses: [SocketAddr; 2],
    processes: [Background; 2],
}

impl Gateways {
    /// They ask the `serve` at `verifier`, and pass what it lets in on to `app`.
    fn start(ns: &Namespace, verifier: SocketAddr, app: SocketAddr) -> Self {
        let (dir, addresses) = (ns.cluster().scratch("gateways"), [free_address(), free_address()]);
        fs::create_dir(&dir).unwrap();
        let (app, route) = (app.to_string(), format!("{verifier}/{}/", ns.name()));
        let here = [("keywheel-serve.keywheel-system.svc/prod/", &*route), ("api.prod.svc", &app)];

        let server = recipe("nginx/server.conf", &here).replace("listen 8080", &format!("listen {}", addresses[0]));
        let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {scratch} {server} }}"
        );
        fs::write(dir.join("nginx.conf"), config).unwrap();
        let mut nginx = command(install("nginx").join("root/usr/sbin/nginx"));
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(&dir);

        fs::write(dir.join("dynamic.yaml"), recipe("traefik/dynamic.yaml", &here)).unwrap();
        let mut traefik = command(install("traefik").join("env/bin/traefik"));
        traefik.current_dir(&dir).args(["--global.checknewversion=false", "--global.sendanonymoususage=false"]);
        traefik
            .args(["--providers.file.filename=dynamic.yaml", &format!("--entrypoints.web.address={}", addresses[1])]);

        let processes = [(nginx, "nginx.log"), (traefik, "traefik.log")]
            .map(|(mut program, log)| Background::spawn(&mut program, &dir.join(log)));
        for address in addresses {
            wait_until("the gateway", || request(address, "GET /healthz", None, "").is_ok_and(|it| it.status == 401));
        }
        Self { addresses, processes }
    }

    fn answers(&self, token: &str) -> [u16; 2] {
        self.addresses.map(|address| request(address, "GET /healthz", Some(token), "").unwrap().status)
    }
}

fn token(key: &SigningKey, lives: u64) -> String {
    key.sign(&json!({"iss": "https://keys.example.com/prod/auth", "aud": "api"}), unix_now(), unix_now() + lives)
}

/// Whether the chart's alert fires for these values of the count of suspect tokens, taken as one scrape a minute.
fn alert_fires(scrapes: &[f64]) -> bool {
    let values: Vec<String> = scrapes.iter().map(f64::to_string).collect();
    let series = r#"keywheel_tokens_total{job="keywheel-tokens", namespace="prod", policy="auth", result="suspect"}"#;
    let ever = r#"max_over_time(ALERTS{alertname="KeywheelSuspectToken", alertstate="firing"}[1d])"#;
    let test = json!({"rule_files": [repository("charts/keywheel/files/alerts.yaml")], "tests": [{
        "interval": "1m", "input_series": [{"series": series, "values": values.join(" ")}],
        "promql_expr_test": [{"expr": ever, "eval_time": format!("{}m", scrapes.len()), "exp_samples": []}],
    }]});
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, test.to_string()).unwrap();
    let output = command(tool("promtool")).args(["test", "rules"]).arg(file.path()).run();
    let fires = format!("{output:?}").contains("got: {alertname=");
    assert!(output.status.success() != fires, "{output:?}");
    fires
}

/// A server that reports the header lines of each request, and answers with the status that `decide` gives for its head.
fn recorder(decide: impl Fn(&[String]) -> u16 + Send + 'static) -> (SocketAddr, mpsc::Receiver<Vec<String>>) {
    let (listener, (report, heads)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let status = decide(&head);
            _ = report.send(head);
            _ = write!(stream, "HTTP/1.1 {status} -\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
        }
    });
    (address, heads)
}

#[test]
fn gateways_send_only_the_token_so_large_headers_beside_it_do_no_harm() {
    let (ns, _operator) = start();
    ns.apply(serde_saphyr::from_str(&recipe("nginx/policy.yaml", &[])).unwrap());
    ns.ready("auth");
    let serve = ns.serve().start();
    let address = serve.address();
    let (verifier, asked) = recorder(move |head| {
        let headers: String = head[1..].iter().map(|line| format!("{line}\r\n")).collect();
        request_with(address, head[0].rsplit_once(' ').unwrap().0, &headers, "").unwrap().status
    });
    let gateways = Gateways::start(&ns, verifier, recorder(|_| 200).0);
    let claims = json!({"iss": "https://keys.example.com/prod/auth", "aud": "api", "groups": "g".repeat(2000)});
    let token = SigningKey::from_secret(&ns.entries("auth")).sign(&claims, unix_now(), unix_now() + 600);
    let ask = |gateway, path: &str, token: &str, others: &str| {
        let headers = format!("Authorization: Bearer {token}\r\n{others}");
        request_with(gateway, &format!("GET {path}"), &headers, "").unwrap().status
    };

    let cookies = format!("Cookie: private={}\r\n", "c".repeat(7000)).repeat(2);
    let many: String = (0..150).map(|index| format!("X-Header-{index}: private\r\n")).collect();
    for gateway in gateways.addresses {
        for others in [&cookies, &many] {
            assert_eq!([ask(gateway, "/", &token, others), ask(gateway, "/", "forged", others)], [200, 401]);
        }
    }
    // Traefik adds the request's URL as a header of its own. nginx refuses one this long by itself.
    assert_eq!(ask(gateways.addresses[1], &format!("/?{}", "q".repeat(30_000)), &token, &cookies), 200);
    let sent = asked.try_iter().flatten().collect::<Vec<_>>().join("\n");
    assert!(sent.contains(&token) && !sent.contains("private"), "{sent}");
}

#[test]
fn gateways_refuse_a_revoked_key_and_only_a_stolen_key_fires_the_alert() {
    let (ns, _operator) = start();
    let policy: Value = serde_saphyr::from_str(&recipe("nginx/policy.yaml", &[("15m", &format!("{TTL}s"))])).unwrap();
    ns.apply(policy);
    ns.edit("auth", json!({"propagationDelay": "2s", "retentionFactor": 10}));
    ns.ready("auth");
    let serve = ns.serve().args(&["--metrics-addr=127.0.0.1:0"]).start();
    // The app is `serve` itself, whose /healthz answers 200.
    let mut gateways = Gateways::start(&ns, serve.address(), serve.address());
    let count = |result| serve.token_metrics().get("keywheel_tokens_total", &[("result", result)]).unwrap();

    // One signer has the newest key, and another lags. Each token is used at once, and again just before it expires.
    let (mut keys, mut tokens, mut scrapes) = (VecDeque::new(), VecDeque::new(), vec![count("suspect")]);
    for _ in 0..10 {
        let old = ns.signer("auth");
        ns.annotate("auth", ROTATE, &old);
        wait_until("the rotation", || {
            keys.push_back((Instant::now(), SigningKey::from_secret(&ns.entries("auth"))));
            keys.retain(|(read, _)| read.elapsed() < LAG);
            for (_, key) in [keys.front(), keys.back()].into_iter().flatten() {
                tokens.push_back((unix_now(), token(key, TTL)));
                assert_eq!(gateways.answers(&tokens.back().unwrap().1), [200; 2]);
            }
            while let Some((issued, token)) = tokens.pop_front_if(|(issued, _)| *issued + TTL - 2 <= unix_now()) {
                assert!(gateways.answers(&token) == [200; 2] || unix_now() >= issued + TTL);
            }
            keys.back().is_some_and(|(_, key)| key.kid != old) && ns.status("auth")["currentKid"] != old
        });
        scrapes.push(count("suspect"));
    }

    let stolen = SigningKey::from_secret(&ns.entries("auth"));
    ns.rotate("auth");
    wait_past(now() + 5);
    scrapes.push(count("suspect"));
    let honest = count("current") + count("retired");
    assert!(count("retired") > 0.0 && !alert_fires(&scrapes), "{scrapes:?}");
    assert_eq!(gateways.answers(&token(&stolen, TTL)), [200; 2]);
    wait_until("the thief's token to be counted", || count("suspect") == 2.0);
    scrapes.push(count("suspect"));
    assert!(alert_fires(&scrapes));

    let signer = SigningKey::from_secret(&ns.entries("auth"));
    ns.keywheel(&["revoke", "auth", &signer.kid, "--yes", "--wait"]).success();
    wait_until("both gateways to refuse the key", || gateways.answers(&token(&signer, TTL)) == [401; 2]);
    assert_eq!(gateways.answers(&token(&SigningKey::from_secret(&ns.entries("auth")), TTL)), [200; 2]);
    assert!(gateways.processes.iter_mut().all(|process| process.exited().is_none()));
    println!("nginx and Traefik: {honest} honest tokens through 10 rotations, and none was suspect");
}

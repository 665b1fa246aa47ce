//! An allowed address at which something other than an API server answers.

use std::fs;
use std::net::{TcpListener, TcpStream};

use serde_json::json;
use testkit::{Background, steps::*};

#[test]
fn a_redirect_is_not_followed_and_a_huge_or_odd_reply_is_not_taken() {
    let (ns, dir) = (namespace(), tempfile::tempdir().unwrap());
    let elsewhere = TcpListener::bind("127.0.0.1:0").unwrap();
    let replies = [
        (
            "redirect",
            format!("307 Elsewhere\r\nLocation: http://{}/\r\n\r\n", elsewhere.local_addr().unwrap()),
            "not followed",
        ),
        ("huge", format!("200 OK\r\n\r\n{{\"data\": {{\"a\": \"{}\"}}}}", "YWFh".repeat(1 << 20)), "larger than any"),
        ("page", "200 OK\r\n\r\n<p>from-the-reply</p>".into(), "not a Secret"),
    ];
    let folder = dir.path().join("api/v1/namespaces/region/secrets");
    fs::create_dir_all(&folder).unwrap();
    replies.iter().for_each(|(name, reply, _)| fs::write(folder.join(name), format!("HTTP/1.0 {reply}")).unwrap());
    // With -HTTP, OpenSSL sends the file at a request's path as the whole reply.
    let (address, cluster) = (TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap(), ns.cluster());
    let mut openssl = command("openssl");
    openssl.args(["s_server", "-HTTP", "-accept", &address.to_string(), "-cert"]).arg(cluster.ca_file());
    openssl.arg("-key").arg(cluster.dir().join("apiserver.key")).current_dir(&dir);
    let _server = Background::spawn(&mut openssl, &cluster.scratch("openssl.log"));
    wait_until("OpenSSL", || TcpStream::connect(address).is_ok());

    let (server, ca) = (format!("https://{address}"), fs::read_to_string(cluster.ca_file()).unwrap());
    let operator = ns.operator().args(&["--allow-remote", &server]).start();
    for (name, _, says) in replies {
        let credentials = format!("{name}-owner");
        ns.app_secret(&credentials, Some(name), &[("server", &server), ("ca.crt", &ca), ("token", "a-token")]);
        ns.policy(name, json!({"replicaOf": {"namespace": "region", "name": name, "credentials": credentials}}));
        wait_until(says, || ns.because(name, "Degraded", "OwnerUnreachable").contains(says));
        assert_eq!(ns.secret(name), None);
    }
    elsewhere.set_nonblocking(true).unwrap();
    assert!(elsewhere.accept().is_err() && !public_record(&ns, &operator).contains("from-the-reply"));
}

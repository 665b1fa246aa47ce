//! `proxy-url` and the proxy variables.
//!
//! The variables do not apply to `localhost` or a loopback address. They do apply to `LOCALHOST`, which is this machine all
//! the same, so that name stands for a remote server.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use testkit::assert_says;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::listener::{Head, Stream, listen};
use super::scene::{Case, PASSWORD, Scene, base64};

/// Speaks SOCKS5 and HTTP's CONNECT. Whatever it is asked for, it connects to the test's API server.
pub struct Proxy {
    pub address: SocketAddr,
    asked_for: Arc<Mutex<Vec<String>>>,
}

impl Proxy {
    /// `login` is the `NAME:PASSWORD` that it demands.
    pub fn start(scene: &Scene, has_tls: bool, login: Option<String>) -> Self {
        let cluster = scene.ns.cluster();
        let server: SocketAddr = cluster.server().trim_start_matches("https://").parse().unwrap();
        let asked_for = Arc::<Mutex<Vec<String>>>::default();
        let record = asked_for.clone();
        let address = listen(has_tls.then_some(cluster), move |mut stream| {
            let (record, login) = (record.clone(), login.clone());
            async move {
                let is_socks = stream.fill_buf().await?.starts_with(&[5]);
                let host =
                    if is_socks { socks(&mut stream, login).await? } else { connect(&mut stream, login).await? };
                record.lock().unwrap().push(host);
                tokio::io::copy_bidirectional(&mut stream, &mut TcpStream::connect(server).await?).await.map(drop)
            }
        });
        Self { address, asked_for }
    }

    /// The host that it has been asked for since the last call.
    pub fn take_host(&self) -> Option<String> {
        std::mem::take(&mut *self.asked_for.lock().unwrap()).pop()
    }

    /// Both programs reach the API server, and either both ask the proxy for `host` or neither asks for anything.
    #[track_caller]
    fn assert_asked_for(&self, case: &Case, host: Option<&str>) {
        assert_says(&case.kubectl().failure(), &[&case.refusal_of("alice")]);
        assert_eq!(self.take_host().as_deref(), host, "kubectl");
        case.keywheel_says(&[&case.refusal_of("alice")]);
        assert_eq!(self.take_host().as_deref(), host, "keywheel");
    }
}

/// Reads a length, and that many bytes.
async fn counted(stream: &mut Stream) -> io::Result<String> {
    let mut bytes = vec![0; stream.read_u8().await?.into()];
    stream.read_exact(&mut bytes).await?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

async fn socks(stream: &mut Stream, login: Option<String>) -> io::Result<String> {
    let (_version, _methods) = (stream.read_u8().await?, counted(stream).await?);
    stream.write_all(&[5, if login.is_some() { 2 } else { 0 }]).await?;
    if let Some(login) = login {
        let (_version, name, password) = (stream.read_u8().await?, counted(stream).await?, counted(stream).await?);
        let is_wrong = format!("{name}:{password}") != login;
        stream.write_all(&[1, is_wrong.into()]).await?;
        if is_wrong {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
    }
    let [.., address_type] = stream.read_u32().await?.to_be_bytes();
    let host = match address_type {
        1 => std::net::Ipv4Addr::from(stream.read_u32().await?).to_string(),
        _ => counted(stream).await?,
    };
    let _port = stream.read_u16().await?;
    stream.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await?;
    Ok(host)
}

async fn connect(stream: &mut Stream, login: Option<String>) -> io::Result<String> {
    let head = Head::read(stream).await?;
    if head.header("proxy-authorization") != login.map(|login| format!("Basic {}", base64(login))).as_deref() {
        stream.write_all(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n").await?;
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    Ok(head.target().split(':').next().unwrap().into())
}

fn remote(scene: &Scene, proxy_url: Value) -> Case<'_> {
    let server = scene.ns.cluster().server().replace("127.0.0.1", "LOCALHOST");
    scene.cluster(json!({"server": server, "tls-server-name": "kubernetes", "proxy-url": proxy_url}))
}

#[test]
fn proxy_url_may_be_socks5_http_or_https_with_a_password_or_without() {
    let scene = Scene::new();
    for scheme in ["socks5", "http", "https"] {
        let open = Proxy::start(&scene, scheme == "https", None);
        let url = format!("{scheme}://{}", open.address);
        open.assert_asked_for(&remote(&scene, json!(url)), Some("LOCALHOST"));
        // It applies to every server, whatever the variables say.
        open.assert_asked_for(&scene.cluster(json!({"proxy-url": url})).env("NO_PROXY", "*"), Some("127.0.0.1"));

        let guarded = Proxy::start(&scene, scheme == "https", Some(format!("me:{PASSWORD}@/")));
        let with = |password: &str| {
            scene.cluster(json!({"proxy-url": format!("{scheme}://me:{password}@{}", guarded.address)}))
        };
        guarded.assert_asked_for(&with(&format!("{PASSWORD}%40%2F")), Some("127.0.0.1"));
        with(PASSWORD).both_fail(&[&format!("through the proxy {}, which proxy-url names", guarded.address)]);
    }
    remote(&scene, json!(format!("ftp://me:{PASSWORD}@127.0.0.1"))).both_fail(&["proxy-url", "socks5://"]);
}

#[test]
fn the_variables_do_not_apply_to_a_loopback_server() {
    let scene = Scene::new();
    let proxy = Proxy::start(&scene, false, None);
    let url = format!("http://{}", proxy.address);
    for host in ["127.0.0.1", "localhost"] {
        let server = scene.ns.cluster().server().replace("127.0.0.1", host);
        let case = scene.cluster(json!({"server": server, "tls-server-name": "kubernetes"}));
        proxy.assert_asked_for(&case.env("HTTPS_PROXY", &url), None);
    }
}

#[test]
fn the_variables_apply_to_another_server_unless_no_proxy_lists_it() {
    let scene = Scene::new();
    let proxy = Proxy::start(&scene, false, None);
    let (bare, case) = (proxy.address.to_string(), || remote(&scene, Value::Null));
    for (name, scheme) in [("HTTPS_PROXY", "http://"), ("https_proxy", ""), ("HTTPS_PROXY", "socks5h://")] {
        proxy.assert_asked_for(&case().env(name, format!("{scheme}{bare}")), Some("LOCALHOST"));
    }
    proxy.assert_asked_for(&case().env("HTTP_PROXY", &bare).env("ALL_PROXY", &bare), None);

    let with_port = scene.ns.cluster().server().replace("https://127.0.0.1", "localhost");
    for (name, list, host) in [
        ("NO_PROXY", "localhost", None),
        ("no_proxy", "<local>, ,*,", None),
        ("NO_PROXY", with_port.as_str(), None),
        ("NO_PROXY", "localhost:1,.localhost,host,127.0.0.0/8,", Some("LOCALHOST")),
    ] {
        proxy.assert_asked_for(&case().env("HTTPS_PROXY", &bare).env(name, list), host);
    }
}

#[test]
fn without_tls_only_a_password_in_the_servers_url_is_sent() {
    let scene = Scene::new();
    let heads = Arc::<Mutex<Vec<Head>>>::default();
    let record = heads.clone();
    let proxy = listen(None, move |mut stream| {
        let record = record.clone();
        async move {
            socks(&mut stream, None).await?;
            let head = Head::read(&mut stream).await?;
            record.lock().unwrap().push(head);
            stream.write_all(b"HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").await
        }
    });
    let basic = format!("Basic {}", base64(format!("me:{PASSWORD}")));
    for (login, sent) in [(String::new(), None), (format!("me:{PASSWORD}@"), Some(basic.as_str()))] {
        let server = json!({"server": format!("http://{login}LOCALHOST:{}", proxy.port())});
        let case = scene.cluster(server).env("HTTP_PROXY", format!("socks5://{proxy}"));
        for run in [Case::kubectl, Case::keywheel] {
            run(&case).failure();
            let heads = std::mem::take(&mut *heads.lock().unwrap());
            assert!(!heads.is_empty() && heads.iter().all(|head| head.header("authorization") == sent));
        }
    }
}

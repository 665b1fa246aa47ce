//! HTTP requests to the programs under test.

use std::process::Command;

use crate::{Run, command};
use serde_json::Value;

pub use crate::http::Reply;

pub struct Request(Command);

impl Request {
    pub fn to(url: String) -> Self {
        let mut curl = command("curl");
        curl.args(["--disable", "--silent", "--show-error", "--include", "--max-time", "120", &url]);
        Self(curl)
    }

    /// Adds any of curl's options.
    pub fn with(mut self, option: &str, value: &str) -> Self {
        self.0.args([option, value]);
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.with("--header", &format!("Authorization: Bearer {token}"))
    }

    pub fn cookie(self, name: &str, value: &str) -> Self {
        self.with("--header", &format!("Cookie: {name}={value}"))
    }

    /// If there is no answer, the status is 0, and the head is what curl said went wrong.
    pub fn send(mut self) -> Reply {
        let output = self.0.run();
        Reply::parse(&output.stdout).unwrap_or(Reply { status: 0, head: output.stderr, body: String::new() })
    }
}

impl Reply {
    /// The body of a reply that must be a success.
    #[track_caller]
    pub fn json(&self) -> Value {
        assert!((200..300).contains(&self.status), "{self:?}");
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    /// The value of a cookie that the reply must set.
    #[track_caller]
    pub fn cookie(&self, name: &str) -> String {
        let headers = self.head.lines().filter_map(|line| line.split_once(':'));
        let mut cookies = headers.filter(|(header, _)| header.eq_ignore_ascii_case("set-cookie"));
        let value = cookies.find_map(|(_, cookie)| cookie.trim().strip_prefix(&format!("{name}="))?.split(';').next());
        value.unwrap_or_else(|| panic!("no cookie {name} in {self:?}")).into()
    }

    /// Whether the program accepted a token. Any status but 200 and its `refusal` fails the test, so that a crash cannot
    /// pass for a refusal.
    #[track_caller]
    pub fn is_accepted(&self, refusal: u16) -> bool {
        assert!([200, refusal].contains(&self.status), "{self:?}");
        self.status == 200
    }
}

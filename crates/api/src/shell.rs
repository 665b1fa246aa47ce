//! Text in the commands that messages offer. People paste those into a shell, and a kid can be any text at all.

/// `text` as one word of a POSIX shell, quoted unless the shell has no use for any of its characters. A control character
/// becomes `?`, since a line break would let the rest pass for a line of its own.
pub fn word(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_./:,+".contains(&byte);
    if !text.is_empty() && text.bytes().all(is_plain) {
        return text.into();
    }
    format!("'{}'", text.replace(char::is_control, "?").replace('\'', r"'\''"))
}

/// The command that revokes the key with this kid.
pub fn revoke_command(namespace: &str, policy: &str, kid: &str) -> String {
    let end_of_flags = if kid.starts_with('-') { "-- " } else { "" };
    format!("keywheel revoke {policy} -n {namespace} {end_of_flags}{}", word(kid))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_each_word_as_the_text_that_it_was() {
        for text in ["20270101-120000-abc", "", "shop; echo x", "it's", "$(echo x)", "`echo x`", "a\\b", "*", "~", "é"]
        {
            let script = format!("printf '[%s]' {}", word(text));
            let output = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
            assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("[{text}]"));
        }
        assert_eq!(word("a\necho x"), "'a?echo x'");
    }

    #[test]
    fn a_kid_is_never_taken_for_a_flag() {
        assert_eq!(revoke_command("prod", "auth", "--all"), "keywheel revoke auth -n prod -- --all");
    }
}

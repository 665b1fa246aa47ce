//! Prints and formats the command line's output. Reasons, kids and claims are written by other people, so control
//! characters are escaped before they reach the terminal.

use std::{
    fmt::Display,
    fs::File,
    io::{self, BufRead, BufReader, IsTerminal, Read, Write},
};

use anyhow::{Context, Result};
use jiff::Timestamp;
use keywheel_plumbing::escape::escape_controls;
use serde_json::Value;

pub use keywheel_plumbing::escape::inline;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct PrintOptions {
    /// Print for a program instead of a person
    #[arg(short, long, value_enum, value_name = "FORMAT")]
    output: Option<PrintFormat>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum PrintFormat {
    Json,
    Yaml,
}

impl PrintOptions {
    /// Prints `data` if a format was asked for, and otherwise `text`.
    pub fn show(self, data: &Value, text: &str) -> Result<()> {
        let json = serde_json::to_string_pretty(data)?;
        match self.output {
            None => say(text),
            // Control characters are printed as `\u` escapes, which YAML understands only inside double quotes. Data
            // that has any is printed as JSON instead, which is valid YAML and quotes every string.
            Some(PrintFormat::Yaml) if escape_controls(&json) == json => say(serde_saphyr::to_string(data)?.trim_end()),
            Some(_) => say(json),
        }
    }
}

/// Prints to standard output. A closed pipe is ignored, so that a reader such as `head` changes neither what the
/// command does nor its exit code.
pub fn write(bytes: &[u8]) -> Result<()> {
    match io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Prints a command's result to standard output.
pub fn say(text: impl AsRef<str>) -> Result<()> {
    write((escape_controls(text.as_ref()) + "\n").as_bytes())
}

/// Prints progress, a warning or an error to standard error.
pub fn note(text: impl AsRef<str>) {
    // If standard error cannot be written, there is nowhere left to report that.
    let _ = writeln!(io::stderr(), "{}", escape_controls(text.as_ref()));
}

/// The bytes of `argument`, or for `-`, up to `limit` bytes of standard input.
pub fn argument_or_input(argument: &str, limit: u64) -> Result<Vec<u8>> {
    if argument != "-" {
        return Ok(argument.into());
    }
    let mut bytes = Vec::new();
    io::stdin().take(limit).read_to_end(&mut bytes).context("cannot read standard input")?;
    Ok(bytes)
}

/// Asks a question on the terminal, and returns whether the answer is yes. There is no answer unless standard input is one.
pub fn confirm(question: &str) -> Result<Option<bool>> {
    if !io::stdin().is_terminal() {
        return Ok(None);
    }
    ask(question, io::stdin().lock()).map(Some)
}

/// Like [`confirm`], for a command whose standard input may be a pipe with its data.
pub fn confirm_on_tty(question: &str) -> Result<Option<bool>> {
    match File::open("/dev/tty") {
        Ok(terminal) if io::stderr().is_terminal() => ask(question, BufReader::new(terminal)).map(Some),
        _ => confirm(question),
    }
}

fn ask(question: &str, mut terminal: impl BufRead) -> Result<bool> {
    note(format!("{question} [y/N]"));
    let mut answer = String::new();
    terminal.read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

/// The text, or a dash.
pub fn or_dash(text: Option<impl Display>) -> String {
    text.map_or("-".into(), |text| text.to_string())
}

/// Aligned columns, as kubectl prints them.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [heading.map(inline)].into_iter().chain(rows.into_iter().map(|row| row.map(inline))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}   ")).collect();
        cells.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A length of time in its two largest units: `29d23h`, `1m30s`.
pub fn span(seconds: u64) -> String {
    let parts = [(seconds / 86_400, 'd'), (seconds / 3_600 % 24, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    let largest = parts.iter().skip_while(|(count, _)| *count == 0).take(2).filter(|(count, _)| *count > 0);
    let text: String = largest.map(|(count, unit)| format!("{count}{unit}")).collect();
    if text.is_empty() { "0s".into() } else { text }
}

/// `in 5m`, `now` or `2h ago`.
pub fn relative(at: Timestamp, now: Timestamp) -> String {
    match at.as_second() - now.as_second() {
        0 => "now".into(),
        ahead @ 1.. => format!("in {}", span(ahead.unsigned_abs())),
        behind => format!("{} ago", span(behind.unsigned_abs())),
    }
}

/// `2027-01-01T12:00:00Z (in 5m)`
pub fn when(at: Timestamp, now: Timestamp) -> String {
    format!("{at:.0} ({})", relative(at, now))
}

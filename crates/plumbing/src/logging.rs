//! Sets up logging to standard error, as text or as JSON.

use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct Logging {
    /// The form of log lines
    #[arg(long, value_enum, default_value = "text")]
    log_format: Format,
    /// The least severe lines to log
    #[arg(long, value_enum, default_value = "info")]
    log_level: Threshold,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Threshold {
    Error,
    Warn,
    Info,
    Debug,
}

impl Logging {
    pub fn start(self) {
        let level = match self.log_level {
            Threshold::Error => Level::ERROR,
            Threshold::Warn => Level::WARN,
            Threshold::Info => Level::INFO,
            Threshold::Debug => Level::DEBUG,
        };
        let lines = fmt::layer().with_writer(std::io::stderr).with_target(false);
        let lines = match self.log_format {
            Format::Text => lines.boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        // Only keywheel's own lines are logged, whatever the level. When kube cannot parse a reply it logs the body,
        // which may be a Secret.
        tracing_subscriber::registry().with(lines.with_filter(Targets::new().with_target("keywheel", level))).init();
    }
}

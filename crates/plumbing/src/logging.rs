//! Sets up logging to standard error, as text or as JSON.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct Logging {
    /// The form of log lines
    #[arg(long, value_enum, default_value = "text")]
    log_format: Format,
    /// The least severe lines to log
    #[arg(long, default_value = "info", value_parser = levels())]
    log_level: Level,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

fn levels() -> impl TypedValueParser<Value = Level> {
    PossibleValuesParser::new(["error", "warn", "info", "debug"]).try_map(|name| name.parse::<Level>())
}

impl Logging {
    pub fn start(self) {
        let lines = fmt::layer().with_writer(std::io::stderr).with_target(false);
        let lines = match self.log_format {
            Format::Text => lines.boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        // Only keywheel's own lines are logged, whatever the level. When kube cannot parse a reply it logs the body,
        // which may be a Secret.
        let own = Targets::new().with_target("keywheel", self.log_level);
        tracing_subscriber::registry().with(lines.with_filter(own)).init();
    }
}

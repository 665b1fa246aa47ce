//! The operator and the command line, in tests that need more than Kubernetes: Python, Go, Lua, `jq`, `age` or libfaketime.

mod argocd_health;
mod clock;
mod import;
mod runbook;
mod schedules;
mod terminal;

//! Programs that fetch the keys from `keywheel serve`.

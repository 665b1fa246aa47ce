//! What a ring records of things outside the cluster that another installation made. The engine has the rules.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::format::is_default;

#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Claims {
    /// The installation that these claims are for. In any other, as after a restore, they are void.
    pub installation: String,
    /// How many claims have been made.
    #[serde(skip_serializing_if = "is_default")]
    pub count: u32,
    /// The Transit keys that it may delete, though their names do not have its mark.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub transit: BTreeSet<String>,
    /// The other installation whose acknowledgement it may replace, until it has done so.
    pub replaces: Option<String>,
    /// The other installation that was last seen to acknowledge for this replica. A placeholder that is made again has no
    /// acknowledgement, and must not be taken over for that.
    pub yields_to: Option<String>,
}

//! Everything that a caller has read about one policy.

use keywheel_api::reason::Finding;
use keywheel_ring::{Outage, UnixTime};

use super::{
    Audience, Consumer, Installation, Output, Outputs, OwnerView, RequestError, Role, SignalledApp, State,
    TransitHealth, restart::Search,
};
use crate::resource::{Object, Policy};

/// The order of the reads matters, because another operator may be writing meanwhile:
///
/// 1. The outputs come first, and the ring after them. An output can then be ahead of the ring only if the ring has
///    really gone back, as after a restore.
/// 2. The policy comes last. Otherwise an operator that had been frozen could apply an old spec to a new ring, and no
///    write would conflict.
#[derive(Clone)]
pub struct Observed {
    pub policy: Policy,
    /// The Secret that holds the ring, or `None` if it is known not to exist.
    pub keyring: Result<Option<Object>, RequestError>,
    pub outputs: Outputs,
    /// Placeholders in namespaces that `spec.share` does not let in.
    pub refused_placeholders: Vec<Object>,
    pub consumers: Vec<Consumer>,
    /// Workloads that rotation should wait for were left out of `consumers`, because there are too many.
    pub too_many_workloads: bool,
    /// How far the engine has come in finding the consumers that the caller cannot see.
    pub(crate) search: Search,
    /// Only `keywheel local --exec` has one.
    pub signalled_app: Option<SignalledApp>,
    /// The apps to judge a rotation by, in place of the pods and the consumers. A dry run knows who they are, and has none of
    /// them in its cluster.
    pub(crate) given_audience: Option<Audience>,
    pub transit: TransitHealth,
    pub installation: Installation,
    /// Only a replica has an owner.
    pub owner: OwnerView,
    /// What the caller found wrong, apart from outputs and workloads.
    pub findings: Vec<Finding>,
    /// The time on the API server's clock, or a little before it.
    pub server_now: Option<UnixTime>,
    /// The recent times during which the caller could not reach the API server.
    pub outages: Vec<Outage>,
    /// An earlier outcome asked for another look at the pods, and its time has come.
    pub look_is_due: bool,
    /// The chart's admission policy lets nobody put another's name on a request.
    pub names_are_checked: bool,
    /// A random word, for the id of a ring that needs one.
    pub(crate) new_ring_id: String,
}

impl Observed {
    /// A policy that has no ring and no outputs.
    pub fn new(policy: Policy, new_ring_id: String) -> Self {
        let secret = Output::new(&policy, policy.secret_id(), Role::Secret, None);
        Self {
            policy,
            keyring: Ok(None),
            outputs: Outputs { secret, others: Vec::new() },
            refused_placeholders: Vec::new(),
            consumers: Vec::new(),
            too_many_workloads: false,
            search: Search::default(),
            signalled_app: None,
            given_audience: None,
            transit: TransitHealth::default(),
            installation: Installation::default(),
            owner: OwnerView::default(),
            findings: Vec::new(),
            server_now: None,
            outages: Vec::new(),
            look_is_due: false,
            names_are_checked: false,
            new_ring_id,
        }
    }

    /// The Secret that holds the ring, if it was found.
    pub fn keyring(&self) -> Option<&Object> {
        self.keyring.as_ref().ok()?.as_ref()
    }

    /// Works out the contents of the outputs that get more than what `state` renders to.
    pub(crate) fn prepare_outputs(&mut self, state: &State) {
        let mut for_replicas = None;
        for output in &mut self.outputs.others {
            output.prepared = match output.role {
                Role::Escrow => output.escrow_entries(&self.policy, &state.ring),
                Role::Replica => {
                    let entries = for_replicas.get_or_insert_with(|| state.replica_entries()).clone();
                    Some(output.keeping_equal_snapshot(entries))
                }
                _ => None,
            };
        }
    }

    /// Whether the policy is being deleted and its keys have gone first. They must not be made again meanwhile.
    pub fn is_being_torn_down(&self) -> bool {
        let can_rebuild = self.policy.owner().is_none() && self.outputs.secret.object.is_some();
        self.policy.is_being_deleted() && matches!(self.keyring, Ok(None)) && !can_rebuild
    }

    /// Whether the policy's own outputs are known to have been written before. The entries in such an output are the
    /// operator's even if some tool has since stripped the annotations that say so.
    pub(crate) fn own_outputs_were_written(&self) -> bool {
        self.keyring().is_some() && self.policy.was_delivered()
    }
}

//! Both promises against what pods really hold. The API server and its controllers are real, and the tests play the
//! kubelet, so they know what each container read and which tokens it would refuse.

mod rollout;

mod alarms;
mod argo_rollouts;
mod examples;
mod holds;
mod listing;
mod owners;
mod promotion;
mod reads;
mod restarts;
mod rights;
mod rollouts;
mod slots;
mod subscribers;
mod template_label;
mod upgrade;

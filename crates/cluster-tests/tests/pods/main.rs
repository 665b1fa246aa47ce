//! Both promises against what pods really hold. The API server and its controllers are real, and the tests play the
//! kubelet, so they know what each container read and which tokens it would refuse.

mod alarms;
mod examples;
mod holds;
mod listing;
mod owners;
mod promotion;
mod reads;
mod references;
mod restarts;
mod rights;
mod rollouts;
mod slots;
mod subscribers;
mod template_label;
mod upgrade;
mod waits;

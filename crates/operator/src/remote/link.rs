//! One replica's link to its placeholder: it watches that, and keeps the latest acknowledgement on it.

use std::{sync::Arc, time::Duration};

use keywheel_api::reason::{Finding, Reason};
use keywheel_engine::{
    Credentials, OwnerView,
    resource::{Id, Object},
};
use keywheel_plumbing::{Backoff, jittered};
use tokio::{sync::watch::Sender, task::JoinHandle, time::sleep};

use super::{ApiServerAddress, Remotes, client::OwnerClient};
use crate::scheduling::{Queue, Trigger};

/// A revocation waits for at most this long after a partition has ended.
const RETRY: Backoff = Backoff { first: Duration::from_millis(200), max: Duration::from_millis(3200) };
/// This keeps the requests slow if something ends each watch at once.
const BETWEEN_WATCHES: Duration = Duration::from_millis(250);
/// Another cluster must not be able to keep this one's operator busy, so its changes count as urgent only this often.
const BETWEEN_URGENT_CHANGES: Duration = Duration::from_millis(100);

pub struct Link {
    pub credentials: Credentials,
    shared: Arc<LinkInner>,
    task: JoinHandle<()>,
}

struct LinkInner {
    policy: Id,
    server: ApiServerAddress,
    placeholder: Id,
    queue: Arc<Queue>,
    state: Sender<LinkState>,
}

#[derive(Default)]
struct LinkState {
    view: OwnerView,
    /// The acknowledgement that should be on the placeholder, and why it could not be put there.
    answer: Option<String>,
    answer_failure: Option<Finding>,
    urgent_at: Option<tokio::time::Instant>,
}

impl LinkState {
    fn unsent(&self) -> Option<String> {
        let (answer, view) = (self.answer.as_ref()?, &self.view);
        let is_news = view.snapshot.is_some() && view.acknowledged.as_ref() != Some(answer);
        (is_news && view.may_be_answered_with(answer)).then(|| answer.clone())
    }
}

impl Link {
    pub fn start(remotes: &Remotes, policy: Id, server: ApiServerAddress, credentials: Credentials) -> Self {
        let (placeholder, queue) = (credentials.placeholder.clone(), remotes.queue.clone());
        let shared = Arc::new(LinkInner { policy, server, placeholder, queue, state: Sender::default() });
        let task = tokio::spawn(shared.clone().run(credentials.clone(), remotes.watch_seconds));
        Self { credentials, shared, task }
    }

    pub fn view(&self) -> OwnerView {
        let LinkState { view, answer_failure, .. } = &*self.shared.state.borrow();
        OwnerView { failure: view.failure.clone().or_else(|| answer_failure.clone()), ..view.clone() }
    }

    pub fn acknowledge(&self, text: &str) {
        self.shared.state.send_if_modified(|state| state.answer.replace(text.into()).as_deref() != Some(text));
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl LinkInner {
    async fn run(self: Arc<Self>, credentials: Credentials, watch_seconds: u32) {
        match OwnerClient::new(&self.server, &credentials).await {
            Ok(client) => drop(tokio::join!(self.follow(&client, watch_seconds), self.answer(&client))),
            Err(why) => self.show(OwnerView::failed(self.finding(&why))),
        }
    }

    fn finding(&self, why: &str) -> Finding {
        let meanwhile = "Meanwhile this policy keeps its keys, and learns of no rotation or revocation";
        Reason::OwnerUnreachable.because(format!("the owner's API server, {}, {why}. {meanwhile}", self.server.0))
    }

    async fn follow(&self, client: &OwnerClient, seconds: u32) {
        let mut failures = 0;
        loop {
            let mut has_worked = false;
            let mut seen = |object: Option<Object>| {
                has_worked |= object.is_some();
                let view = OwnerView::of(&self.placeholder, object.as_ref(), &self.state.borrow().view);
                self.show(view);
            };
            // A watch says nothing of an object that does not exist. And only one that is allowed shows that all is well.
            let result = match client.get().await {
                Ok(object) => {
                    if object.is_none() {
                        seen(None);
                    }
                    client.watch(seconds, seen).await
                }
                Err(why) => Err(why),
            };
            match result {
                Ok(()) => {
                    failures = 0;
                    sleep(jittered(BETWEEN_WATCHES)).await;
                }
                Err(why) => {
                    failures = if has_worked { 0 } else { failures };
                    // One broken connection is nothing to report.
                    if failures > 0 {
                        self.show(OwnerView::failed(self.finding(&why)));
                    }
                    sleep(RETRY.delay(failures)).await;
                    failures = failures.saturating_add(1);
                }
            }
        }
    }

    /// Stores `view`, and queues the policy if that is news.
    fn show(&self, view: OwnerView) {
        let mut trigger = None;
        self.state.send_modify(|state| {
            let old = std::mem::replace(&mut state.view, view);
            // A request whose reply was lost may have landed.
            let is_mended = state.unsent().is_none() && state.answer_failure.take().is_some();
            let has_new_keys = state.view.snapshot.as_ref().map(Arc::as_ptr) != old.snapshot.as_ref().map(Arc::as_ptr);
            // A new snapshot may have a revocation in it.
            if has_new_keys && state.urgent_at.is_none_or(|at| at.elapsed() >= BETWEEN_URGENT_CHANGES) {
                (trigger, state.urgent_at) = (Some(Trigger::Urgent), Some(tokio::time::Instant::now()));
            } else if has_new_keys
                || state.view.failure != old.failure
                || state.view.acknowledger() != old.acknowledger()
                || is_mended
                || state.answer.is_none()
            {
                trigger = Some(Trigger::Change);
            }
        });
        trigger.into_iter().for_each(|trigger| self.queue.push(self.policy.clone(), trigger));
    }

    async fn answer(&self, client: &OwnerClient) {
        let (mut state, mut last, mut repeats) = (self.state.subscribe(), None, 0);
        loop {
            let Ok(Some(text)) = state.wait_for(|state| state.unsent().is_some()).await.map(|it| it.unsent()) else {
                return;
            };
            // It has failed, its echo is still on the way, or something keeps removing it.
            if last.as_ref() == Some(&text) {
                let is_news = state.wait_for(|state| state.unsent().as_ref() != Some(&text));
                if tokio::time::timeout(RETRY.delay(repeats), is_news).await.is_ok() {
                    continue;
                }
                repeats = repeats.saturating_add(1);
            } else {
                repeats = 0;
            }
            let failure = client.acknowledge(&text).await.err().map(|why| {
                let server = &self.server.0;
                Reason::OwnerUnreachable
                    .because(format!("the owner's rotations wait for an answer, and {server} {why}"))
            });
            let record =
                |state: &mut LinkState| std::mem::replace(&mut state.answer_failure, failure.clone()) != failure;
            if self.state.send_if_modified(record) {
                self.queue.push(self.policy.clone(), Trigger::Change);
            }
            last = Some(text);
        }
    }
}

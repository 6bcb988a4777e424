//! Change streams.

use super::common::*;

requests! {
    pub struct WatchRequest {
        pub user: User,
        pub stages: WireText,
    }

    /// The rows are events.
    pub struct ChangesRequest {
        pub user: User,
        /// An event is to have `fullDocumentBeforeChange`.
        pub wants_before: bool,
        /// An update is to have `fullDocument`.
        pub wants_after: bool,
    }
}

replies! {
    pub struct WatchPlan {
        /// The stages of the change stream. They leave out what the user cannot see under any relation.
        pub on_server: Documents,
        /// Gives a row to put judged events into, and so to run `on_events` on them.
        pub start: Documents,
        /// The caller's own stages.
        pub on_events: Documents,
    }

    pub struct JudgedChanges {
        /// How many of the rows, from the first.
        pub judged: usize,
        /// The row of each event.
        pub sources: Vec<usize>,
        /// An array of what the user gets.
        pub events: Bytes,
    }
}

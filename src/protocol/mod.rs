//! What crosses between JavaScript and the core: for each operation, a request type and a reply type.
//!
//! Both travel as JSON. A value of the user's stands inside them as wire text, so that its data can stay in
//! JavaScript. `lib/core/protocol.ts` is generated from these types, and a test fails when it is out of date.

/// An unknown property is an error, so a misspelt one cannot pass for false.
macro_rules! requests {
    ($($item:item)*) => {$(
        #[derive(serde::Deserialize)]
        #[cfg_attr(test, derive(ts_rs::TS))]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        $item
    )*};
}

macro_rules! replies {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, serde::Serialize)]
        #[cfg_attr(test, derive(ts_rs::TS))]
        #[serde(rename_all = "camelCase")]
        $item
    )*};
}

mod ask;
mod common;
mod explain;
mod policy;
mod read;
mod server_errors;
#[cfg(test)]
mod typescript;
mod watch;
mod write;

pub use {ask::*, common::*, explain::*, policy::*, read::*, server_errors::*, watch::*, write::*};

/// Calls a macro with every operation, as `name: request => reply`. `src/operations/` performs them.
macro_rules! with_operations {
    ($each:ident) => {
        $each! {
            summary: NoRequest => PolicySummary,
            indexes: NoRequest => Vec<IndexAdvice>,
            lint: NoRequest => Vec<Warning>,
            find_collection: CollectionRequest => String,
            shard_key: ShardKeyRequest => Vec<String>,
            ask_collation: NoRequest => Documents,
            spell_out: NoRequest => Doc,
            decide_comparisons: User => String,
            spell_keys: User => Vec<Option<String>>,
            live_roles: User => Vec<usize>,
            hideable_paths: HideablePathsRequest => HideablePaths,
            path_rules: PathRulesRequest => PathRules,
            variables: VariablesRequest => Doc,
            pipeline: ReadRequest => Documents,
            explain_plan: ReadRequest => String,
            next_command: GuardedRead => NextCommand,
            access_filter: AccessFilterRequest => AccessFilter,
            prefilters: GuardedRead => Doc,
            prefilter_fields: CollectionRequest => Vec<String>,
            explain_access: ExplainAccessRequest => Explanation,
            explain_insert: User => Explanation,
            explain_query: QueryRequest => QueryExplanation,
            hidden_paths: QueryRequest => Vec<String>,
            reached_collections: NoRequest => Vec<String>,
            permissions: PermissionsRequest => Vec<Option<Permitted>>,
            who_can: WhoCanRequest => Doc,
            audience: AudienceRequest => Audience,
            role_pipelines: User => Vec<Option<Documents>>,
            nested_paths: NestedPathsRequest => Doc,
            role_grants: GrantsRequest => Vec<(usize, Grants)>,
            permitted_paths: GrantsRequest => PermittedPaths,
            key_pairs: NoRequest => Vec<KeyPair>,
            redact_error: ServerError => RedactedError,
            apply_masks: MasksRequest => Bytes,
            stamp: StampRequest => Stamped,
            check_insert: User => CheckedInserts,
            mask_of_new: User => Option<Mask>,
            plan_write: WriteRequest => PlannedWrite,
            plan_with_data: PlanWithDataRequest => PlannedWrite,
            plan_select: WriteRequest => Select,
            find_duplicates: DuplicatesRequest => Duplicates,
            check_write: CheckRequest => CheckedWrite,
            check_alike: CheckRequest => Vec<Option<CheckedWrite>>,
            upserted: CheckRequest => Doc,
            plan_watch: WatchRequest => WatchPlan,
            judge_changes: ChangesRequest => JudgedChanges,
        }
    };
}
pub(crate) use with_operations;

//! The server's error codes, by its own names, and what a caller may be told of an error.

use crate::mask::Mask;

macro_rules! server_codes {
    ($($(#[$doc:meta])* $topic:ident: $($name:ident = $code:literal),*;)*) => {
        /// What the message of an error is about.
        #[derive(Clone, Copy, PartialEq)]
        pub enum Topic { $($(#[$doc])* $topic,)* }

        pub const SERVER_CODES: &[(&str, i64, Topic)] = &[$($((stringify!($name), $code, Topic::$topic),)*)*];
    };
}

server_codes! {
    /// The server is going down, cannot be reached, or is not the primary any more.
    Outage: HostUnreachable = 6, HostNotFound = 7, NetworkTimeout = 89, ShutdownInProgress = 91,
        PrimarySteppedDown = 189, ExceededTimeLimit = 262, SocketException = 9001, NotWritablePrimary = 10107,
        InterruptedAtShutdown = 11600, InterruptedDueToReplStateChange = 11602, NotPrimaryNoSecondaryOk = 13435,
        NotPrimaryOrSecondary = 13436;
    /// The server, the session or the cursor.
    Server: AuthenticationFailed = 18, LockTimeout = 24, NamespaceNotFound = 26, CursorNotFound = 43,
        MaxTimeMSExpired = 50, WriteConcernFailed = 64, UnknownReplWriteConcern = 79,
        UnsatisfiableWriteConcern = 100, WriteConflict = 112, ReadConcernMajorityNotAvailableYet = 134,
        TransactionTooOld = 225, CursorKilled = 237, TransactionAborted = 244, SnapshotUnavailable = 246,
        StaleChunkHistory = 250,        NoSuchTransaction = 251, TransactionExceededLifetimeLimitSeconds = 290, TemporarilyUnavailable = 365,
        TransactionTooLargeForCache = 388, Interrupted = 11601, OutOfDiskSpace = 14031;
    /// What is wrong with the command. The message can go on to quote it.
    Command: Unauthorized = 13, IllegalOperation = 20, IndexNotFound = 27, ShardKeyNotFound = 61,
        InvalidOptions = 72, CommandNotSupported = 115, CommandNotSupportedOnView = 166,
        OptionNotSupportedOnView = 167, QueryPlanKilled = 175, QueryFeatureNotAllowed = 224,
        MaxSubPipelineDepthExceeded = 232, InvalidResumeToken = 260, OperationNotSupportedInTransaction = 263,
        ChangeStreamFatalError = 280, ChangeStreamHistoryLost = 286, NoQueryExecutionPlans = 291,
        QueryExceededMemoryLimitNoDiskUseAllowed = 292, APIStrictError = 323, AtlasError = 8000,
        SearchNotEnabled = 31082, FailedToSatisfyReadPreference = 133, MigrationConflict = 272, StaleConfig = 13388,
        Location31025 = 31025;
    /// Input that is malformed, or cannot be applied. For an update, it quotes only `_id` and a touched field.
    Input: BadValue = 2, FailedToParse = 9, TypeMismatch = 14, PathNotViable = 28,
        ConflictingUpdateOperators = 40, DollarPrefixedFieldName = 52, InvalidIdField = 53,
        NotSingleValueField = 54, InvalidDBRef = 55, EmptyFieldName = 56, DottedFieldName = 57,
        ImmutableField = 66;
    /// One of the caller's expressions. Those run only on what the user may read.
    Expression: Overflow = 15, ExceededMemoryLimit = 146, InvalidPipelineOperator = 168, ConversionFailure = 241;
    /// It can quote a stored document, or is not known not to.
    Stored: UnknownError = 8, DocumentValidationFailure = 121, TransactionTooLarge = 257,
        BSONObjectTooLarge = 10334, DuplicateKey = 11000;
}

/// The start of the error of a plan that needs the simple collation, and meets another.
pub const COLLATION_REFUSAL: &str = "rolepipe: a collation is in force";

requests! {
    /// What decides how much of a write statement's error is shown. JavaScript only carries it.
    #[derive(Clone, Debug, PartialEq, serde::Serialize)]
    #[serde(tag = "of", rename_all_fields = "camelCase")]
    pub enum Redaction {
        /// `shown` is what every role shows. With `reads_hidden`, the update's result depends on another field.
        Change { shown: Mask, reads_hidden: bool },
        /// `defaults` are the paths that the application's schema has filled in.
        Insert { collection: String, defaults: Vec<String> },
        /// The statement may be another user's.
        Unknown,
    }

    pub struct ServerError {
        /// Those that the error may be about. A read has none.
        pub statements: Vec<Redaction>,
        #[cfg_attr(test, ts(type = "number"))]
        pub code: Option<i64>,
        pub message: String,
        /// Those of a duplicate key.
        pub key_paths: Option<Vec<String>>,
    }
}

replies! {
    pub struct RedactedError {
        pub message: String,
        /// The key paths whose values may be shown.
        pub key_paths: Vec<String>,
        /// Whether `errInfo` may be.
        pub shows_details: bool,
    }
}

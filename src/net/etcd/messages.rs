//! The fields of etcd's version 3 API that we use, numbered as in its `rpc.proto` and `kv.proto`.
//!
//! They are declared here so that the build needs no `protoc`. One of a `oneof` is an optional
//! field on the wire, and a revision is never negative.

use prost::Message;

/// The header of every response, which gives etcd's present revision.
#[derive(Message)]
pub struct Header {
    #[prost(uint64, tag = "3")]
    pub revision: u64,
}

/// A key as it was last written.
#[derive(Message)]
pub struct KeyValue {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub mod_revision: u64,
    #[prost(bytes, tag = "5")]
    pub value: Vec<u8>,
    #[prost(int64, tag = "6")]
    pub lease: i64,
}

/// Asks for up to `limit` keys as they were at `revision`, or now if that is zero.
#[derive(Message)]
pub struct RangeRequest {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub range_end: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub limit: u64,
    #[prost(uint64, tag = "4")]
    pub revision: u64,
}

/// One page of keys.
#[derive(Message)]
pub struct RangeResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(message, repeated, tag = "2")]
    pub kvs: Vec<KeyValue>,
    #[prost(bool, tag = "3")]
    pub more: bool,
}

/// Writes a key, under a lease unless that is zero.
#[derive(Message)]
pub struct Put {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub value: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub lease: i64,
}

/// Deletes one key.
#[derive(Message)]
pub struct Delete {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
}

/// One step of a transaction, which has exactly one of its fields.
#[derive(Message)]
pub struct Operation {
    #[prost(message, optional, tag = "2")]
    pub put: Option<Put>,
    #[prost(message, optional, tag = "3")]
    pub delete: Option<Delete>,
}

/// The condition that a key was last written at this revision, which is zero for a missing key.
/// With a `range_end` it must hold for every key up to that, and `result` can ask for an earlier one.
#[derive(Message)]
pub struct Compare {
    #[prost(int32, tag = "1")]
    pub result: i32,
    #[prost(int32, tag = "2")]
    pub target: i32,
    #[prost(bytes, tag = "3")]
    pub key: Vec<u8>,
    #[prost(uint64, optional, tag = "6")]
    pub mod_revision: Option<u64>,
    #[prost(bytes, tag = "64")]
    pub range_end: Vec<u8>,
}

pub const RESULT_LESS: i32 = 2;
pub const TARGET_MOD_REVISION: i32 = 2;

#[derive(Message)]
pub struct TxnResponse {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(bool, tag = "2")]
    pub succeeded: bool,
}

/// A transaction, whose operations are made only if all of its conditions hold.
#[derive(Message)]
pub struct TxnRequest {
    #[prost(message, repeated, tag = "1")]
    pub compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    pub success: Vec<Operation>,
}

/// The only request that we send on a watch stream.
#[derive(Message)]
pub struct WatchRequest {
    #[prost(message, required, tag = "1")]
    pub create: WatchCreateRequest,
}

/// Asks for every change to a range of keys from a revision on.
#[derive(Message)]
pub struct WatchCreateRequest {
    #[prost(bytes, tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub range_end: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub start_revision: u64,
    /// Has etcd divide an answer that would be over its limit on requests.
    #[prost(bool, tag = "8")]
    pub fragment: bool,
}

/// Some changes, or the reason why the watch has ended.
#[derive(Message)]
pub struct WatchResponse {
    #[prost(bool, tag = "4")]
    pub canceled: bool,
    #[prost(uint64, tag = "5")]
    pub compact_revision: u64,
    #[prost(string, tag = "6")]
    pub cancel_reason: String,
    #[prost(message, repeated, tag = "11")]
    pub events: Vec<Event>,
}

/// One change to a key.
#[derive(Message)]
pub struct Event {
    #[prost(bool, tag = "1")]
    pub is_delete: bool,
    #[prost(message, required, tag = "2")]
    pub kv: KeyValue,
}

/// A request about a lease. Its number is the time to live in a grant, and otherwise the id.
#[derive(Message)]
pub struct LeaseRequest {
    #[prost(int64, tag = "1")]
    pub number: i64,
}

/// A lease and its time to live in seconds, which is not positive once it has run out.
#[derive(Message)]
pub struct LeaseResponse {
    #[prost(int64, tag = "2")]
    pub id: i64,
    #[prost(int64, tag = "3")]
    pub ttl: i64,
}

/// Logs in as one of etcd's users.
#[derive(Message)]
pub struct AuthenticateRequest {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

/// The token to send with each later request.
#[derive(Message)]
pub struct AuthenticateResponse {
    #[prost(string, tag = "2")]
    pub token: String,
}

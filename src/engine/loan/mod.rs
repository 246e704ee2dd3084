//! Segments that one box lends to another.
//!
//! ```text
//! borrower: Errand ─▶ Query ─────▶ lender
//!           Loan   ◀─ Offer ◀─────   what it has there, as outlines
//!                     Order ─────▶
//!           graft  ◀─ parcel ◀────   a segment, as it is on disk
//! ```
//!
//! A borrower keeps a viewer's runway long enough for a handover. To the rest of the engine a
//! sibling is only a gap that moves away, so if the sibling fails, the origin is asked in time.

mod borrow;
mod errand;
mod graft;
mod lend;
mod message;

pub use borrow::{Loan, Objection};
pub use errand::{Errand, Window};
pub use lend::Parcel;
pub use message::{Confirmation, Lot, MAX_PARCEL_BYTES, Offer, Order, Query};

//! A modelled SSD.
//!
//! The bytes lie at their own addresses in a [`medium`]. Beside them a model decides where each
//! page would be and when each request would end: a [`block`] controller or a [`zoned`] layout
//! turns requests into operations on the [`nand`], where they queue for planes and channels.
//! The model has no tasks. What the drive does by itself is caught up with at the next request.

mod block;
pub mod commands;
mod design;
mod drive;
mod medium;
mod nand;
mod presets;
mod settings;
mod tally;
mod zoned;

pub(crate) use settings::Flash;

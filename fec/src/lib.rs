//! Forward error correction for file delivery: Compact No-Code (RFC 5445), Raptor (RFC 5053)
//! and RaptorQ (RFC 6330). The crate does no I/O and starts no thread.
//!
//! A sender turns [`Params`] into an [`Oti`], which cuts the object into [`Block`]s, and gets a
//! [`Plan`] for it from [`Schedules`]. A [`BlockEncoder`] then makes each block's symbols, and a
//! [`BlockDecoder`] rebuilds the block from any large enough set of them.
//!
//! ```
//! use mbcast_fec::{BlockDecoder, BlockEncoder, Code, Params, Schedules};
//!
//! let file = vec![7; 50_000];
//! let oti = Params::new(Code::RaptorQ, 1400).choose(50_000)?;
//! let plan = Schedules::default().plan(&oti);
//! let block = oti.block(0).expect("the file is not empty");
//! let repair = block.repair_range(0, block.repair_count(20));
//!
//! let mut encoder = BlockEncoder::new();
//! encoder.start(&plan, 0, repair.clone())?;
//! encoder.source_mut().copy_from_slice(&file);
//! encoder.finish();
//!
//! let mut decoder = BlockDecoder::new();
//! decoder.start(block);
//! let mut symbol = [0; 1400];
//! // The first five symbols are lost.
//! for esi in 5..repair.end {
//!     let len = encoder.write_symbol(esi, &mut symbol)?;
//!     decoder.push(esi, &symbol[..len])?;
//! }
//! assert!(decoder.decode());
//! assert_eq!(decoder.data(), file);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod block;
mod buffer;
mod code;
mod decoder;
mod encoder;
mod error;
mod generator;
mod gf256;
mod kernel;
mod needed;
mod oti;
mod outputs;
mod params;
mod partition;
mod replay;
mod schedules;
mod solver;
mod sparse;
mod tables;

pub use block::Block;
pub use code::{Code, PayloadId};
pub use decoder::BlockDecoder;
pub use encoder::BlockEncoder;
pub use error::{EncodeError, OtiError, SymbolError};
pub use kernel::Kernel;
pub use oti::Oti;
pub use params::Params;
pub use schedules::{Plan, Schedules};

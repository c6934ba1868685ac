//! The MB2 side. What any BM-SC must do is checked by `mbcast probe mb2`, in `tests/mb2`.

mod access;
mod bearers;
mod recovery;
mod rig;

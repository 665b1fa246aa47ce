//! Moving an app in: an import destroys nothing and misreads nothing. Every key here is made by the test itself.

mod adopt;
mod charts;
mod in_place;
mod key_files;
mod neighbours;
mod one_key;

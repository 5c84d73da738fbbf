//! The README's second program, word for word, which `readme.test.js` calls.

include!(concat!(env!("OUT_DIR"), "/readme.rs"));

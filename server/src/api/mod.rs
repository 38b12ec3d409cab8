//! HTTP in, calls out. A route reads a request, calls one thing in the layers below, and writes the answer. It decides
//! nothing about data.

pub mod admin;
pub mod guards;
pub mod iam;
pub mod s3;

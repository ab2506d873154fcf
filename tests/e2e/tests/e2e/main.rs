//! End-to-end tests, one module a topic. They form one binary so that the harness is linked once.

mod judges;
mod regression;

//! What must hold of this crate's parsers for any input. The tests here and `tests/fuzz` both drive these functions.
//!
//! Each returns whether its input was accepted, and has samples that are.

mod chunks;
mod documents;
mod forms;
mod signed;

pub use chunks::{aws_chunked, aws_chunked_samples};
pub use documents::{policies, policies_samples, xml, xml_samples};
#[cfg(test)]
pub(crate) use forms::Trickle;
pub use forms::{post_forms, post_forms_samples};
pub use signed::{signatures, signatures_samples};

use ballast_types::Timestamp;

// The key and the time of the examples in Amazon's S3 API reference.
const ACCESS_KEY: &str = "AKIAIOSFODNN7EXAMPLE";
const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
const NOW: Timestamp = Timestamp::from_secs(1_369_353_600);
const DATE: &str = "20130524T000000Z";
const SCOPE: &str = "20130524/us-east-1/s3/aws4_request";

#[cfg(test)]
mod tests {
    use super::*;
    use ballast_io::sim::check_mutations;

    #[test]
    fn mutated_chunks_never_pass_for_other_signed_bytes() {
        check_mutations(&aws_chunked_samples(), 200, aws_chunked);
    }

    #[test]
    fn a_mutated_signed_request_is_refused_or_means_the_same() {
        check_mutations(&signatures_samples(), 2000, signatures);
    }

    #[test]
    fn mutated_forms_are_read_alike_however_they_are_cut() {
        check_mutations(&post_forms_samples(), 100, post_forms);
    }

    #[test]
    fn mutated_xml_is_refused_or_bounded_and_written_back() {
        check_mutations(&xml_samples(), 3000, xml);
    }

    #[test]
    fn a_mutated_policy_is_refused_or_judges_alike_when_rewritten() {
        check_mutations(&policies_samples(), 2000, policies);
    }
}

//! Keeps a client waiting through a long copy. As at Amazon, the status is then 200 whatever happens, spaces follow
//! while the work goes on, and the document at the end is the result or an error.

use crate::{call::Call, error::Result, observe, xml::Xml};
use ballast_io::timeout;
use ballast_observe::RequestId;
use bytes::Bytes;
use futures::{Stream, StreamExt, future::LocalBoxFuture, stream};
use std::{io, time::Duration};

/// Below the 30 s after which the least patient SDKs and load balancers give up.
const SILENCE: Duration = Duration::from_secs(20);

pub enum Waited<T> {
    Done(T),
    Slow(LocalBoxFuture<'static, Result<T>>),
}

pub async fn wait_briefly<T>(call: &Call<'_>, work: impl Future<Output = Result<T>> + 'static) -> Result<Waited<T>> {
    let mut work = Box::pin(work);
    let limit = if call.http.is_http_1_0() { Duration::MAX } else { SILENCE };
    match timeout(limit, &mut work).await {
        Ok(outcome) => outcome.map(Waited::Done),
        Err(_) => Ok(Waited::Slow(work)),
    }
}

/// The body of a slow answer.
pub fn trickle<T: 'static>(
    id: RequestId,
    work: LocalBoxFuture<'static, Result<T>>,
    to_xml: fn(&T) -> Xml,
) -> impl Stream<Item = io::Result<Bytes>> {
    let rest = stream::unfold(Some(work), move |work| async move {
        let mut work = work?;
        let Ok(outcome) = timeout(SILENCE, &mut work).await else {
            return Some((Bytes::from_static(b" "), Some(work)));
        };
        observe::late_outcome(outcome.as_ref().err());
        let document = outcome.map_or_else(|error| error.to_xml("", id), |result| to_xml(&result)).finish();
        Some((Bytes::from(document).slice(Xml::DECLARATION.len()..), None))
    });
    stream::iter([Bytes::from_static(Xml::DECLARATION.as_bytes())]).chain(rest).map(Ok)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{error::Code, xml::Element};
    use ballast_io::{sim, sleep};
    use futures::TryStreamExt;

    #[test]
    fn a_slow_answer_is_never_silent_for_long_and_ends_as_one_document() {
        for (outcome, root) in [(Ok(()), "Result"), (Err(Code::PreconditionFailed.into()), "Error")] {
            let chunks: Vec<Bytes> = sim::run(1, async move {
                let work = Box::pin(async {
                    sleep(SILENCE * 7 / 2).await;
                    outcome
                });
                trickle(RequestId(1), work, |()| Xml::new("Result")).try_collect().await.unwrap()
            });
            assert_eq!(chunks[1..4], [" "; 3]);
            assert!(Element::parse(&chunks.concat(), root).is_ok());
        }
    }
}

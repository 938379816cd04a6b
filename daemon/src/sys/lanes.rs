//! A thread for each processor, on which a client's connection stays for as long as it lasts.
//!
//! The workers of one runtime share a poller and take each other's tasks. A short reply would then
//! spend much of its time waking another thread, and moving to that one's cache.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::net::TcpStream;
use tokio::runtime::{Handle, Runtime};

pub(crate) struct Lanes {
    handles: Vec<Handle>,
    turn: AtomicUsize,
}

impl Lanes {
    /// Each runtime has one worker. With none, connections stay where they are accepted.
    pub(crate) fn of(runtimes: &[Runtime]) -> Self {
        Self { handles: runtimes.iter().map(|it| it.handle().clone()).collect(), turn: 0.into() }
    }

    /// Moves a connection to the next lane, where the tasks that `start` spawns then run.
    pub(crate) fn hand_over(
        &self,
        stream: TcpStream,
        start: impl FnOnce(TcpStream),
    ) -> io::Result<()> {
        let Some(lane) = self.turn.fetch_add(1, Relaxed).checked_rem(self.handles.len()) else {
            start(stream);
            return Ok(());
        };
        let (stream, _entered) = (stream.into_std()?, self.handles[lane].enter());
        TcpStream::from_std(stream).map(start)
    }

    /// Returns only if no lane hangs.
    pub(crate) async fn prove_alive(&self) {
        for handle in &self.handles {
            let _ = handle.spawn(async {}).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;
    use tokio::runtime::Builder;

    use super::*;

    #[test]
    fn connections_take_the_lanes_in_turn_and_need_nothing_of_the_acceptor() {
        let runtime = || Builder::new_multi_thread().worker_threads(1).enable_io().build().unwrap();
        let (runtimes, acceptor) = ([runtime(), runtime()], runtime());
        let (lanes, (report, reports)) = (Lanes::of(&runtimes), mpsc::channel());
        let clients = acceptor.block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut clients = Vec::new();
            for _ in 0..4 {
                let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
                clients.push(client.into_std().unwrap());
                let report = report.clone();
                let serve = |mut stream: TcpStream| async move {
                    report.send((stream.read_u8().await.ok(), thread::current().id())).unwrap();
                };
                let accepted = listener.accept().await.unwrap().0;
                lanes.hand_over(accepted, |stream| drop(tokio::spawn(serve(stream)))).unwrap();
            }
            clients
        });
        drop(acceptor);
        let threads = Vec::from_iter((0..).zip(clients).map(|(number, client)| {
            let send = async { TcpStream::from_std(client)?.write_u8(number).await };
            runtimes[0].block_on(send).unwrap();
            let (read, thread) = reports.recv().unwrap();
            assert_eq!(read, Some(number));
            thread
        }));
        assert!(threads[0] != threads[1] && threads[..2] == threads[2..], "{threads:?}");
    }
}

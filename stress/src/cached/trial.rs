//! One measurement: a subject is set up afresh, brought to its steady state, timed and checked.

use std::sync::{Mutex, mpsc};
use std::time::Duration;

use memmap2::MmapMut;
use xcached::backend::{Backend, Io, IoKind};
use xcached::{BlockCache, Reply, Request, WritePolicy};

use super::client::{Client, Load, Part, Target};
use super::data::{Disk, FILLING, OBJECT, PAGE, stamp};
use super::{Op, Policy, Pool};
use crate::measure::{Latency, run_for};
use crate::{Context, Error, Result};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Subject {
    Backend,
    Copy,
    Cache(Policy, Pool),
}

#[derive(Clone, Copy)]
pub(super) struct Trial {
    pub(super) subject: Subject,
    pub(super) op: Op,
    pub(super) size: usize,
    pub(super) depth: usize,
    pub(super) threads: usize,
    pub(super) max_in_flight: usize,
    pub(super) duration: Duration,
}

pub(super) struct Outcome {
    pub(super) iops: f64,
    pub(super) latency: Latency,
    pub(super) hit_ratio: Option<f64>,
}

impl Trial {
    pub(super) fn run(self, disk: &mut Disk) -> Result<Outcome> {
        let outcome = match self.subject {
            Subject::Backend => {
                self.time(disk, (0..self.threads).map(|_| Target::Backend).collect())
            }
            Subject::Copy => return self.time_copy(disk),
            Subject::Cache(policy, pool) => self.time_cache(disk, policy, pool),
        }?;
        if self.op == Op::Write {
            disk.check_store()?;
            // Frees the pages that the store keeps in case of a power cut.
            disk.store
                .inner()
                .submit(Io::new(IoKind::Sync, "", OBJECT as u64));
        }
        Ok(outcome)
    }

    fn load(self) -> Load {
        let all_hits = match self.subject {
            Subject::Copy | Subject::Cache(Policy::Writeback, Pool::Warm) => true,
            Subject::Cache(_, Pool::Warm) => self.op == Op::Read,
            _ => false,
        };
        let sampling = if all_hits { 64 } else { 1 };
        Load {
            op: self.op,
            size: self.size,
            depth: self.depth,
            sampling,
        }
    }

    fn time(self, disk: &mut Disk, targets: Vec<Target<'_>>) -> Result<Outcome> {
        drive(disk, targets, self.load(), |clients| {
            let iops = run_for(clients, self.duration, Client::batch)?.per_second();
            let latency = clients.iter().map(|client| &client.latency).sum();
            Ok(Outcome {
                iops,
                latency,
                hit_ratio: None,
            })
        })
    }

    /// The same requests on an array that is mapped as the cache's pool is.
    fn time_copy(self, disk: &mut Disk) -> Result<Outcome> {
        let blocks = disk.size() / self.size;
        let count = blocks.min(4 * self.threads);
        let part = |number: usize| {
            let [start, end] = [number, number + 1].map(|n| blocks * n / count * self.size);
            let mut bytes = MmapMut::map_anon(end - start).context("cannot allocate the array")?;
            #[cfg(target_os = "linux")]
            let _ = bytes.advise(memmap2::Advice::HugePage);
            for (page, bytes) in (start / PAGE..).zip(bytes.chunks_mut(PAGE)) {
                bytes.fill(FILLING);
                stamp(bytes, page * PAGE, disk.written_by[page]);
            }
            Ok(Mutex::new(Part { bytes, start }))
        };
        let parts: Vec<_> = (0..count).map(part).collect::<Result<_>>()?;
        self.time(
            disk,
            (0..self.threads).map(|_| Target::Copy(&parts)).collect(),
        )
    }

    fn time_cache(self, disk: &mut Disk, policy: Policy, pool: Pool) -> Result<Outcome> {
        let bytes = match pool {
            // Large enough for all the data to be dirty below the threshold.
            Pool::Warm | Pool::Cold => disk.size() / 2 * 3,
            Pool::Fraction(divisor) => (disk.size() / divisor).next_multiple_of(PAGE),
        };
        let cache = BlockCache::builder(disk.store.clone(), bytes as u64)
            .write_policy(match policy {
                Policy::Writeback => WritePolicy::WriteBack,
                Policy::Writethrough => WritePolicy::WriteThrough,
            })
            .object_size(OBJECT as u64)
            .max_in_flight(self.max_in_flight)
            .max_objects(self.max_in_flight.max(disk.names.len()))
            .build()
            .map_err(Error::other)?;
        match pool {
            Pool::Cold => {}
            Pool::Warm => warm(
                disk,
                &cache,
                self.op == Op::Write && policy == Policy::Writeback,
            )?,
            // Twice the pool's worth of the same requests, so that it has no room left to absorb any.
            Pool::Fraction(_) => {
                let load = Load {
                    depth: 128,
                    ..self.load()
                };
                drive(disk, vec![Target::Cache(&cache)], load, |clients| {
                    let batches = std::iter::repeat_with(|| clients[0].batch() as usize);
                    let mut left = 2 * bytes / self.size;
                    for completed in batches.take_while(|completed| *completed > 0) {
                        left = left.saturating_sub(completed);
                        if left == 0 {
                            break;
                        }
                    }
                    Ok(())
                })?;
            }
        }
        let counts = || {
            let stats = cache.stats();
            [
                stats.read_hits + stats.write_hits,
                stats.read_misses + stats.write_misses,
            ]
        };
        let before = counts();
        let mut outcome = self.time(
            disk,
            (0..self.threads).map(|_| Target::Cache(&cache)).collect(),
        )?;
        let after = counts();
        let [hits, misses] = [0, 1].map(|n| (after[n] - before[n]) as f64);
        outcome.hit_ratio = Some(hits / (hits + misses));
        cache.close().map_err(Error::other)?;
        Ok(outcome)
    }
}

/// Gives `work` a client for each target, and notes what they wrote.
fn drive<T>(
    disk: &mut Disk,
    targets: Vec<Target<'_>>,
    load: Load,
    work: impl FnOnce(&mut Vec<Client<'_>>) -> Result<T>,
) -> Result<T> {
    disk.run += 1;
    let client = |(thread, target)| Client::new(disk, target, load, thread);
    let mut clients: Vec<_> = targets.into_iter().enumerate().map(client).collect();
    let result = work(&mut clients)?;
    let written: Result<Vec<_>> = clients.iter_mut().map(Client::finish).collect();
    for page in written?.into_iter().flatten() {
        disk.written_by[page] = disk.run;
    }
    Ok(result)
}

/// Brings all the data into the cache and uses it once, and with `dirty` writes it again.
fn warm(disk: &Disk, cache: &BlockCache, dirty: bool) -> Result<()> {
    let (sender, replies) = mpsc::channel();
    let mut buffers = vec![vec![0; OBJECT]; 2];
    for pair in disk.names.chunks(buffers.len()) {
        for (name, buffer) in pair.iter().zip(buffers.drain(..)) {
            let (sender, owned) = (sender.clone(), name.clone());
            cache.submit(Request::read(name, 0, buffer), move |reply| {
                drop(sender.send((owned, reply)))
            });
        }
        for (
            name,
            Reply {
                result, mut buffer, ..
            },
        ) in replies.iter().take(pair.len())
        {
            result.map_err(Error::other)?;
            cache.read(&name, 0, &mut buffer).map_err(Error::other)?;
            if dirty {
                cache.write(&name, 0, &buffer).map_err(Error::other)?;
            }
            buffers.push(buffer);
        }
    }
    Ok(())
}

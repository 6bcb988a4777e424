// The speed targets, by the milliseconds that a round trip takes beyond loopback. Each is a ratio to the best way by hand.

const ANYWHERE = {
  unchecked: { lookup: 1.8, page: 1.7, update: 3 },
  writers: 5,
  streams: 3,
  failingBulk: 5,
  tenfold: 12,
};

export const TARGETS = {
  0: {
    ...ANYWHERE,
    local: 1.1,
    guarded: { mean: 1, worst: 1.75 },
    pipeline: { mean: 1.4, worst: 5 },
    join: 3,
    write: 1.3,
    throughput: 0.9,
  },
  2: {
    ...ANYWHERE,
    local: 1.05,
    guarded: { mean: 0.6, worst: 1.1 },
    pipeline: { mean: 0.7, worst: 2 },
    join: 2,
    write: 0.75,
    throughput: 1,
  },
};

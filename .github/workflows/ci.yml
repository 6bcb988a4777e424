name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-22.04
    strategy:
      fail-fast: false
      matrix:
        include:
          - { mongodb: "6.0", node: "20.19" }
          - { mongodb: "7.0", node: "22" }
          - { mongodb: "8.0", node: "24" }
    env:
      MONGODB_URI: mongodb://127.0.0.1:27017/?replicaSet=ci
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: ${{ matrix.node }}
      - name: Start MongoDB ${{ matrix.mongodb }} as a replica set
        run: |
          docker run --detach --name mongo --network host mongo:${{ matrix.mongodb }} --replSet ci --bind_ip 127.0.0.1
          timeout 60 sh -c 'until docker exec mongo mongosh --quiet --eval "db.hello()"; do sleep 1; done'
          docker exec mongo mongosh --quiet --eval 'rs.initiate({ _id: "ci", members: [{ _id: 0, host: "127.0.0.1:27017" }] })'
      - run: bash .ci/run
      - name: The rest of test:all
        run: node scripts/test.mjs __test__/matrix __test__/scale __test__/package

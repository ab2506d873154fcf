# Expects runners that have vkreplay, and a script that builds the driver into install/.
name: traces
on: pull_request

jobs:
  test:
    runs-on: [self-hosted, gpu]
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2, 3, 4]
    env:
      VK_DRIVER_FILES: ${{ github.workspace }}/install/share/vulkan/icd.d/driver.json
    steps:
      - uses: actions/checkout@v4
        with:
          lfs: true
      - run: ./build-driver.sh
      - run: vkreplay test traces/suite.toml --shard ${{ matrix.shard }}/${{ strategy.job-total }} --report shard
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: shard-${{ matrix.shard }}
          path: shard

  report:
    needs: test
    if: always()
    runs-on: self-hosted
    steps:
      - run: rm -rf shards report
      - uses: actions/download-artifact@v4
        with:
          pattern: shard-*
          path: shards
      - run: vkreplay merge shards/* --report report --junit report/junit.xml
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: report
          path: report

# Builds the addon on each platform, and packs the main package and the platform packages as artifacts.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        include:
          - { platform: linux-x64-gnu, runner: ubuntu-22.04 }
          - { platform: linux-arm64-gnu, runner: ubuntu-22.04-arm }
          - { platform: linux-x64-musl, runner: ubuntu-22.04, image: "rust:alpine" }
          - { platform: linux-arm64-musl, runner: ubuntu-22.04-arm, image: "rust:alpine" }
          - { platform: darwin-x64, runner: macos-15-intel }
          - { platform: darwin-arm64, runner: macos-15 }
          - { platform: win32-x64-msvc, runner: windows-2022 }
    runs-on: ${{ matrix.runner }}
    env:
      BUILD: npm run build && node -e "require('./dist').compile({})"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - if: ${{ endsWith(matrix.platform, '-gnu') }}
        name: Link against an old glibc
        run: |
          python3 -m venv "$RUNNER_TEMP/zig"
          "$RUNNER_TEMP/zig/bin/pip" install -r scripts/portable-requirements.txt
          echo "$RUNNER_TEMP/zig/bin" >> "$GITHUB_PATH"
          echo ROLEPIPE_PORTABLE=1 >> "$GITHUB_ENV"
      - if: ${{ !matrix.image }}
        shell: bash
        run: eval "$BUILD"
      - if: ${{ matrix.image }}
        run: docker run --volume "$PWD:/build" --workdir /build ${{ matrix.image }} sh -c "apk add build-base nodejs npm && $BUILD"
      - if: ${{ endsWith(matrix.platform, '-gnu') }}
        run: npm run check:glibc
      - uses: actions/upload-artifact@v4
        with:
          name: addon-${{ matrix.platform }}
          path: rolepipe.${{ matrix.platform }}.node
          if-no-files-found: error

  pack:
    needs: build
    runs-on: ubuntu-22.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - run: npm ci --ignore-scripts && node scripts/build-js.mjs
      - uses: actions/download-artifact@v4
        with:
          pattern: addon-*
          path: addons
          merge-multiple: true
      # The main package names the platform packages only here: until they are published, `npm ci` would fail on them.
      - name: Pack
        run: |
          version=$(node -p "require('./package.json').version")
          mkdir packages
          for platform in $(ls npm); do
            cp "addons/rolepipe.$platform.node" LICENSE "npm/$platform/"
            npm pack "./npm/$platform" --pack-destination packages
            npm pkg set "optionalDependencies.rolepipe-$platform=$version"
          done
          npm pkg delete scripts
          npm pack --pack-destination packages
      - uses: actions/upload-artifact@v4
        with:
          name: packages
          path: packages

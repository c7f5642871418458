import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"
import { BaseSequencer, type TestSpecification } from "vitest/node"

// With this condition `effect-ensemble/*` resolves to `src`, in the tests and in the processes that they start.
const source = "effect-ensemble-source"

// Tests that need many real processes or other runtimes, which `npm run test:slow` runs.
const slow = ["test/**/*.slow.test.ts", "test/relay/{deliveries,fleet,redis,restarts}.test.ts"]

/** Without timings from an earlier run Vitest goes by size, and would leave these short, slow files for last. */
class ProcessesFirst extends BaseSequencer {
  override async sort(files: Array<TestSpecification>) {
    const rank = ({ moduleId }: TestSpecification) =>
      [/test\/relay\/(fleet|restarts)/, /test\/(relay|redis|signals|examples)\//, /./].findIndex((each) =>
        each.test(moduleId)
      )
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b))
  }
}

export default defineConfig({
  ssr: { resolve: { conditions: [source, "node"] } },
  test: {
    projects: [
      { extends: true, test: { name: "quick", include: ["test/**/*.test.ts"], exclude: slow } },
      { extends: true, test: { name: "slow", include: slow, testTimeout: 180_000 } }
    ],
    env: {
      NODE_OPTIONS: `--conditions=${source}`,
      NODE_COMPILE_CACHE: fileURLToPath(new URL("node_modules/.cache/compile", import.meta.url))
    },
    testTimeout: 120_000,
    hookTimeout: 60_000,
    maxWorkers: 3,
    // A worker loads Effect once for all of its files, so a test must put back whatever global state it changes.
    isolate: false,
    restoreMocks: true,
    unstubEnvs: true,
    unstubGlobals: true,
    sequence: { sequencer: ProcessesFirst },
    coverage: { include: ["src/**/*.ts"], autoAttachSubprocess: true, reporter: ["text"], thresholds: { branches: 95 } }
  }
})

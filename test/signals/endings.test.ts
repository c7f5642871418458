import { describe, expect, it } from "@effect/vitest"
import { once } from "node:events"
import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import path from "node:path"
import { onTestFinished } from "vitest"
import { program, unread } from "./endings.ts"

describe("the exit code", () => {
  it.for([
    ["is that of an actor that crashes in Lifecycle.layer, which ends the program", "layerCrash", 74, /disk full/],
    ["is 1 if a close fails in Lifecycle.layer", "layerClose", 1, /disk full/],
    ["is that of an actor that crashes in a Lifecycle.layer inside other applications", "nestedCrash", 74, /disk full/],
    ["is 1 if a close fails in a Lifecycle.layer inside another application", "nestedClose", 1, /disk full/],
    ["is 0 if the program handles the failed start of a Lifecycle.layer", "layerStartCaught", 0, /^/],
    ["is that of a finalizer that fails after a signal, which is logged", "finalizer", 74, /disk full/],
    ["is process.exitCode after a Lifecycle", "ownCode", 3, /^/]
  ])("%s", async ([, name, code, pattern]) => {
    expect(await program(name).exit).toMatchObject({ code, output: expect.stringMatching(pattern) })
  })
})

it("a signal ends the wait for a reader, and the exit code says that the output was cut", async () => {
  const { child } = await unread("flood")
  child.kill("SIGTERM")
  expect(await once(child, "exit")).toEqual([143, null])
})

it("output that is redirected to a file inside the process is written before the exit", async () => {
  const folder = mkdtempSync(path.join(tmpdir(), "output-"))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const file = path.join(folder, "out.log")
  await program("redirected", { LOG_FILE: file }).exit
  expect(readFileSync(file, "utf8")).toMatch(/^1\n2\n3\n4\n5\n/)
})

describe("a reader that has gone", () => {
  it.for([
    ["does not spoil a stop", "brokenInStop"],
    ["does not spoil a stop whose signal comes a moment later", "brokenBeforeSignal"]
  ])("%s", async ([, name]) => {
    const { child, exit } = program(name)
    child.stdout.destroy()
    expect(await exit).toMatchObject({ code: 0, output: "" })
  })
})

import { describe, expect, it } from "@effect/vitest"
import { once } from "node:events"
import { setTimeout as sleep } from "node:timers/promises"
import { findBinary } from "../support/binary.ts"
import { start, startNode } from "../support/process.ts"
import { floodOf, program, unread } from "./endings.ts"

it.for([
  ["exitCode sees the failure of a Lifecycle.layer as the program's", "layerCrashSeen", 9],
  ["process.exitCode is kept through a stop by a signal", "ownCodeAtSignal", 3],
  ["a failure's code goes before process.exitCode", "ownCodeAndFailure", 74]
])("%s", async ([, name, code]) => expect((await program(name).exit).code).toBe(code))

it.for([
  ["that lands while a Lifecycle.layer closes ends the plain work that follows", "layerThenPlain", 143],
  ["ends a program that runs one Lifecycle after another for ever", "loop", 130]
])("a signal %s", async ([, name, code]) => {
  const ended = await startNode("test/signals/fixtures/requests.ts", [name]).exit
  expect([ended.code, ended.output.match(/^open /gm).length]).toEqual([code, 1])
})

describe("a slow reader", () => {
  it.for([
    ["a script", "flood", 0],
    ["a script that fails", "floodAndFail", 74],
    ["a plain effect", "floodPlain", 0],
    ["a script that has an uncaught error meanwhile", "floodAndThrow", 1]
  ])("gets all the output of %s", async ([, name, code]) => {
    const { child, exit } = await unread(name)
    // Longer than a process that was asked to stop would wait.
    await sleep(1500)
    child.stdout.resume()
    const ended = await exit
    expect([ended.code, floodOf(ended)]).toEqual([code, 2_000_000])
  })

  it("does not hold up a process that was asked to stop", async () => {
    const { child } = program("floodAtSignal")
    child.stdout.pause()
    expect(await once(child, "exit")).toEqual([0, null])
  })

  it("does not hide a failure when a signal ends the wait", async () => {
    const { child } = await unread("floodAndFail")
    child.kill("SIGTERM")
    expect(await once(child, "exit")).toEqual([74, null])
  })

  it.for(["flood", "floodPlain"])("that leaves ends the wait of %s, which has not failed", async (name) => {
    const { child, exit } = await unread(name)
    child.stdout.destroy()
    expect((await exit).code).toBe(0)
  })
})

describe("a reader that has gone", () => {
  it.for([
    ["does not spoil a stop with uncaught: false", "brokenInStopUncaught", ""],
    ["does not spoil the close of a script", "brokenInClose", ""],
    ["is left to the program's own listener", "brokenHandled", expect.stringContaining("handled EPIPE")]
  ])("%s", async ([, name, output]) => {
    const { child, exit } = program(name)
    child.stdout.destroy()
    expect(await exit).toMatchObject({ code: 0, output })
  })
})

describe.for([
  ["bun", []],
  ["deno", ["run", "--allow-all"]]
])("on %s", ([name, flags]) => {
  const binary = findBinary(name)
  const offline = { DO_NOT_TRACK: "1", DENO_NO_UPDATE_CHECK: "1", NODE_OPTIONS: undefined }
  const run = (file, which) =>
    start(binary, [...flags, "--conditions=effect-ensemble-source", `test/signals/fixtures/${file}.ts`, which], offline)

  it.runIf(binary)("signals behind a blocked event loop are one request", async () => {
    expect(await run("requests", "blocked").exit).toMatchObject({ code: 0, output: expect.not.stringMatching("Skip") })
  })

  it.runIf(binary)("a slow reader gets all the output", async () => {
    const { child, exit } = run("endings", "flood")
    child.stdout.pause()
    await sleep(3000)
    child.stdout.resume()
    const ended = await exit
    expect([ended.code, floodOf(ended)]).toEqual([0, 2_000_000])
  })

  it.runIf(binary)("a reader that has gone does not spoil a stop", async () => {
    const { child, exit } = run("endings", "brokenInClose")
    child.stdout.destroy()
    expect((await exit).code).toBe(0)
  })
})

// People search the page for what they see, so its messages must be those of the source and of the compiler.
import { spawnSync } from "node:child_process"
import { globSync, readFileSync, writeFileSync } from "node:fs"
import path from "node:path"
import { describe, expect, it } from "vitest"
import { root } from "../support/process.ts"
import { fenced, makeFolder, textOf } from "./pages.ts"

const [atRunTime, atCompileTime] = textOf("troubleshooting.md").split("## The compiler")

const messagesOf = (text: string) => Array.from(text.matchAll(/^### `([^`]+)`$/gm), (match) => match[1])

describe("the troubleshooting page", () => {
  it("quotes lines that the source has", () => {
    const files = globSync(path.join(root, "src/**/*.ts"))
    const source = files.map((file) => readFileSync(file, "utf8")).join("")
    const parts = messagesOf(atRunTime).flatMap((message) => message.split(/<.*?>|, /).map((part) => part.trim()))
    expect(parts).not.toEqual([])
    expect(parts.filter((part) => !source.includes(part))).toEqual([])
  })

  it("quotes what the compiler says", () => {
    const mistakes = `
      import { Effect } from "effect"
      import { Group, Throttle } from "effect-ensemble"
      Effect.runPromise(Throttle.make({ concurrency: 1 }))
      Group.forEach([1], Effect.succeed, { concurrency: 1, timout: 1 })
      Effect.map(Group.make<void, never>(), (group) => group.fork(Effect.void, { timeout: 1 }))`
    const folder = makeFolder()
    for (const [index, code] of [mistakes, ...fenced(atCompileTime, "ts")].entries()) {
      writeFileSync(path.join(folder, `${index}.ts`), code.replaceAll("@ts-expect-error", ""))
    }
    const config = { extends: path.join(root, "tsconfig.json"), include: ["."] }
    writeFileSync(path.join(folder, "tsconfig.json"), JSON.stringify(config))

    const tsc = path.join(root, "node_modules/.bin/tsc")
    const { stdout } = spawnSync(tsc, ["-p", folder, "--pretty", "false"], { encoding: "utf8" })
    expect.hasAssertions()
    for (const message of messagesOf(atCompileTime)) expect(stdout).toContain(message.replace("<E>", "<Error>"))
  })
})

// Installs the package as users do, from a tarball and from a git URL (which takes the last commit), each time into an
// empty project outside the checkout. There its types must resolve, and its programs must run and stop cleanly.
import assert from "node:assert"
import { execFileSync } from "node:child_process"
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import path from "node:path"
import { pathToFileURL } from "node:url"
import manifest from "../package.json" with { type: "json" }

const root = path.resolve(import.meta.dirname, "..")
const scratch = mkdtempSync(path.join(tmpdir(), "effect-ensemble-"))
const pinned = (name: keyof typeof manifest.devDependencies) => `${name}@${manifest.devDependencies[name]}`
const compilers = { "typescript-5": "npm:typescript@5.9", "typescript-7": "npm:typescript@7" }

// What `npm run` has set describes this checkout, and would steer the inner npm.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(NODE_OPTIONS|npm_config_(local_prefix|allow_scripts))$/.test(name))
)

const run = (cwd: string, command: string, ...args: ReadonlyArray<string>) =>
  execFileSync(command, args, { cwd, env, encoding: "utf8", timeout: 900_000 })

const checkInstall = (name: string, source: string) => {
  const project = path.join(scratch, name)
  const install = (...packages: ReadonlyArray<string>) =>
    run(project, "npm", "install", "--prefer-offline", ...packages)
  const checkTypes = (file: string) => {
    for (const compiler of Object.keys(compilers)) {
      for (const [module, resolution] of [
        ["nodenext", "nodenext"],
        ["esnext", "bundler"]
      ]) {
        const options = `--noEmit --declaration --strict --skipLibCheck --target es2022 --types node --module ${module} --moduleResolution ${resolution}`
        run(project, process.execPath, `node_modules/${compiler}/bin/tsc`, ...options.split(" "), file)
      }
    }
  }
  mkdirSync(project)
  writeFileSync(path.join(project, "package.json"), JSON.stringify({ private: true, type: "module" }))
  cpSync(path.join(root, "scripts/consumer"), project, { recursive: true })

  install(source, pinned("effect"), pinned("@types/node"), ...Object.entries(compilers).map((alias) => alias.join("@")))
  assert(!existsSync(path.join(project, "node_modules/@effect/platform-node")), "the optional peer was installed")
  checkTypes("root.ts")
  assert.match(run(project, process.execPath, "root.ts"), /doubled 2,4,6[^]*db closed/)

  install(pinned("@effect/platform-node"))
  checkTypes("service.ts")
  assert.match(run(project, process.execPath, "service.ts"), /answered[^]*stopped by Signal/)
  console.log(`Installed from ${name}, it compiles and runs`)
}

try {
  const tarball = run(root, "npm", "pack", "--silent", "--pack-destination", scratch).trim().split("\n").at(-1)!
  checkInstall("tarball", path.join(scratch, tarball))
  checkInstall("git", `git+${pathToFileURL(root).href}`)
} finally {
  rmSync(scratch, { recursive: true })
}

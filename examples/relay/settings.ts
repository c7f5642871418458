/**
 * The relay's settings, read from the environment. An empty variable counts as one that is not set.
 */
import type { Throttle } from "effect-ensemble"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { isIP } from "node:net"
import { resolve } from "node:path"
import { StartError } from "./errors.ts"

interface Format<A> {
  readonly expected: string
  readonly parse: (text: string) => A | undefined
  /** Keeps the value out of the error. */
  readonly secret?: boolean
}

/** Only a shell knows `~`. Taken as a name, it would put the events where nobody looks for them. */
const folder: Format<string> = {
  expected: 'a path that does not begin with "~" or a quote',
  parse: (value) => (/^[~"']/.test(value) ? undefined : resolve(value))
}

const host: Format<string> = {
  expected: "a host name or an IP address, with no port",
  parse: (value) => {
    const address = value.replace(/^\[(.*)\]$/, "$1")
    return isIP(address) !== 0 || /^[\w.-]+$/.test(address) ? address : undefined
  }
}

const within = (pattern: RegExp, min: number, max: number) => (value: string) =>
  pattern.test(value) && Number(value) >= min && Number(value) <= max ? Number(value) : undefined

const integer = (min: number, max: number): Format<number> => ({
  expected: `a whole number from ${min} to ${max}`,
  parse: within(/^\d+$/, min, max)
})

const port = integer(0, 65_535)

const seconds = (min: number): Format<number> => ({
  expected: `a number of seconds from ${min} to 3600`,
  parse: within(/^\d+(\.\d+)?$/, min, 3600)
})

/** The clients decode a user and a password, and throw at a stray `%`. */
const canDecode = (text: string): boolean => {
  try {
    decodeURIComponent(text)
    return true
  } catch {
    return false
  }
}

const url = (...schemes: ReadonlyArray<string>): Format<URL> => ({
  expected: `a URL that begins with ${schemes.map((scheme) => `${scheme}://`).join(" or ")}, with any space, and any symbol in a password, percent-encoded`,
  parse: (value) => {
    const parsed = URL.parse(value)
    if (!parsed?.hostname || /\s/.test(value) || !canDecode(`${parsed.username}:${parsed.password}`)) return undefined
    return schemes.includes(parsed.protocol.slice(0, -1)) ? parsed : undefined
  },
  secret: true
})

const addresses: Format<ReadonlyArray<{ readonly host: string; readonly port: number }>> = {
  expected: 'a list of addresses such as "10.0.0.1:26379,10.0.0.2:26379"',
  parse: (value) => {
    const items = value.split(",")
    const nodes = items.flatMap((item) => {
      const [, name = "", number = ""] = /^(\[.+\]|[^:]+):(\d+)$/.exec(item.trim()) ?? []
      const [parsedHost, parsedPort] = [host.parse(name), port.parse(number)]
      return parsedHost && parsedPort ? [{ host: parsedHost, port: parsedPort }] : []
    })
    return nodes.length === items.length ? nodes : undefined
  },
  // Somebody may put a URL with its password here.
  secret: true
}

const spans: Record<string, Duration.Input> = { s: "1 second", min: "1 minute", h: "1 hour" }

const rates: Format<ReadonlyArray<Throttle.Rate>> = {
  expected: 'a rate such as "50/s", "600/min" or "1000/h", or "unbounded"',
  parse: (value) => {
    if (value === "unbounded") return []
    const match = /^([1-9]\d{0,8})(?:\/(s|min|h))?$/.exec(value)
    return match === null ? undefined : [{ limit: Number(match[1]), per: spans[match[2] ?? "s"] }]
  }
}

const name: Format<string> = {
  expected: 'up to 64 letters, digits, "_" and "-"',
  parse: (value) => (/^[\w-]{1,64}$/.test(value) ? value : undefined)
}

const token: Format<Redacted.Redacted> = {
  expected: "printable ASCII with no spaces",
  parse: (value) => (/^[!-~]+$/.test(value) ? Redacted.make(value) : undefined),
  secret: true
}

/** Some readers of an env file, such as Docker's, leave the quotes on a value. */
const unquote = (value = ""): string =>
  value
    .trim()
    .replace(/^(["'])(.*)\1$/s, "$2")
    .trim()

const setting = <A, Default = undefined>(variable: string, format: Format<A>, fallback?: Default) =>
  Effect.suspend((): Effect.Effect<A | NoInfer<Default>, StartError> => {
    const given = unquote(process.env[variable])
    if (given === "") return Effect.succeed(fallback as Default)
    const value = format.parse(given)
    if (value !== undefined) return Effect.succeed(value)
    const found = format.secret ? "" : `, not ${JSON.stringify(given)}`
    return Effect.fail(new StartError({ message: `${variable} must be ${format.expected}${found}` }))
  })

const duration = (variable: string, min: number, fallback: number) =>
  Effect.map(setting(variable, seconds(min), fallback), Duration.seconds)

const targetUrl = setting("TARGET_URL", url("http", "https"))

const redisUrl = setting("REDIS_URL", url("redis", "rediss"))

/** Without this check a relay that has lost its REDIS_URL would store events in a SQLite file that nobody expects. */
const sentinels = Effect.gen(function* () {
  const nodes = yield* setting("REDIS_SENTINELS", addresses)
  if (nodes === undefined || (yield* redisUrl) !== undefined) return nodes
  return yield* new StartError({ message: "REDIS_SENTINELS needs a REDIS_URL whose host is the name of the primary" })
})

const password: Format<Redacted.Redacted> = { expected: "a password", parse: Redacted.make }

export const read = Effect.all({
  port: setting("PORT", port, 3000),
  host: setting("HOST", host, "127.0.0.1"),
  maxBodyBytes: setting("MAX_BODY_BYTES", integer(1, 64 * 1024 * 1024), 1024 * 1024),
  maxBacklog: setting("MAX_BACKLOG", integer(1, 1_000_000_000), 1_000_000),
  dataDir: setting("DATA_DIR", folder, resolve("data")),
  redisUrl,
  sentinel: Effect.all({ nodes: sentinels, password: setting("REDIS_SENTINEL_PASSWORD", password) }),
  // A relay that has lost its TARGET_URL must not hand the waiting events to its own receiver.
  queueName: Effect.flatMap(targetUrl, (target) => setting("QUEUE_NAME", name, target ? "events" : "trial")),
  lock: duration("LOCK_SECONDS", 2, 5),
  targetUrl,
  rate: setting("DELIVERY_RATE", rates, rates.parse("500/s")!),
  concurrency: setting("DELIVERY_CONCURRENCY", integer(1, 1000), 16),
  timeout: duration("DELIVERY_TIMEOUT_SECONDS", 0.1, 10),
  stop: Effect.all({ delay: duration("STOP_DELAY_SECONDS", 0, 0), grace: duration("STOP_GRACE_SECONDS", 0, 15) }),
  health: Effect.all({
    port: setting("HEALTH_PORT", port, 0),
    host: setting("HEALTH_HOST", host, "127.0.0.1"),
    token: setting("HEALTH_TOKEN", token)
  })
})

export type Settings = Effect.Success<typeof read>

export class Current extends Context.Service<Current, Settings>()("relay/Settings") {}

/**
 * Decides who may see an application's details, and who may command it.
 */
import * as Redacted from "effect/Redacted"
import { createHash, timingSafeEqual } from "node:crypto"

export type Headers = Readonly<Record<string, string | ReadonlyArray<string> | undefined>>

/** Whether a request bears the token. */
export type TokenCheck = (headers: Headers) => boolean

const digest = (text: string): Buffer => createHash("sha256").update(text).digest()

/** What arrives unchanged in a header: printable ASCII, with no space at either end. */
const sendable = /^[!-~]([ -~]*[!-~])?$/

/** Throws on a token that no client could send. Unlike other options' messages, this one must not show the value. */
export const makeTokenCheck = (caller: string, token: unknown): TokenCheck | undefined => {
  if (token === undefined) return undefined
  const secret = Redacted.isRedacted(token) ? Redacted.value(token) : token
  if (typeof secret !== "string" || !sendable.test(secret)) {
    const allowed = "a string or a Redacted of printable ASCII, not empty, with no space or line break at either end"
    throw new TypeError(`${caller}: token is not valid, expected ${allowed}`)
  }
  // Digests have one length, so the comparison does not give away the token's.
  const expected = digest(secret)
  return ({ authorization }) => {
    const offered = /^bearer +(.*)$/i.exec(String(authorization))?.[1] ?? ""
    return timingSafeEqual(digest(offered), expected)
  }
}

/** Whether a Host header or a bound address, with or without a port, can only mean this machine. */
export const isLoopback = (address: string): boolean => /^(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?$/i.test(address)

const proxyHeader = /^(forwarded|via|x-forwarded-.+|x-real-ip)$/

/**
 * Whether a request that arrived on loopback was also meant for it. One that was not comes through a proxy, or from a
 * website that has pointed its own name at 127.0.0.1 (DNS rebinding). A proxy that rewrites nothing cannot be told
 * from a local client, which is what `trustLocal: false` is for.
 */
export const isDirect = (headers: Headers): boolean =>
  isLoopback(String(headers.host)) && !Object.keys(headers).some((name) => proxyHeader.test(name))

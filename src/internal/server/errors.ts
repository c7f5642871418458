/**
 * The errors of servers.
 */
import * as Data from "effect/Data"

const describe = (cause: unknown): string => (cause instanceof Error ? cause.message : String(cause))

/** A server could not listen on `address`. `cause` is the error of Node or grpc-js. */
export class ListenError extends Data.TaggedError("ListenError")<{
  readonly address: string
  readonly cause: unknown
}> {
  override get message(): string {
    return `Cannot listen on ${this.address}: ${describe(this.cause)}`
  }
}

/** The server on `address` ended though nobody had asked it to stop. `cause` is the error that it emitted, if any. */
export class EndedError extends Data.TaggedError("EndedError")<{
  readonly address: string
  readonly cause: unknown
}> {
  override get message(): string {
    const how = this.cause === undefined ? "was closed while it should have served" : `failed: ${describe(this.cause)}`
    return `The server on ${this.address} ${how}`
  }
}

/**
 * Holds the HTTP/1 requests that arrive during a drain until it is known whether another follows.
 */
import type * as Http from "node:http"
import type { Inspector } from "../runtime/inspector.ts"

export interface Requests {
  /**
   * Keeps a request from its handler until the parser has got to the end of what has arrived, so that one which is
   * answered at once is not taken for the last. Requests keep their order.
   */
  readonly hold: (request: Http.IncomingMessage, deliver: () => void) => void
  readonly drop: () => void
}

export const make = (inspector: Inspector): Requests => {
  const held: Array<() => void> = []
  const handOver = () => {
    for (let deliver = held.shift(); deliver !== undefined; deliver = held.shift()) deliver()
  }
  return {
    hold: ({ socket }, deliver) => {
      held.push(deliver)
      // In a body, the parser lets the next tick run. Elsewhere that is soon enough to beat the client's end of input.
      process.nextTick(() =>
        inspector.latestRequest(socket)?.complete === false ? setImmediate(handOver) : handOver()
      )
    },
    drop: () => void held.splice(0)
  }
}

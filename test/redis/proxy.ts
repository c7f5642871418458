import { once } from "node:events"
import net from "node:net"
import { onTestFinished } from "vitest"

/** Stands for the one address of a managed Redis, until the test ends. */
export const startProxy = async (port: number) => {
  const sockets = new Set<net.Socket>()
  let upstream: number | undefined = port
  const track = (socket: net.Socket) => {
    sockets.add(socket)
    return socket.on("error", () => {}).on("close", () => sockets.delete(socket))
  }
  let accepted = 0
  const server = net.createServer((near) => {
    accepted++
    track(near)
    if (upstream !== undefined) near.pipe(track(net.connect(upstream, "127.0.0.1"))).pipe(near)
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  const cut = () => sockets.forEach((socket) => socket.destroy())
  onTestFinished(() => (cut(), void server.close()))
  return {
    url: `redis://127.0.0.1:${(server.address() as net.AddressInfo).port}`,
    accepted: () => accepted,
    /** Where new connections go. With `undefined` they are accepted, and never answered. */
    pointTo: (next: number | undefined) => void (upstream = next),
    /** The present connections stay open, and carry nothing more. */
    silence: () => sockets.forEach((socket) => socket.unpipe()),
    cut
  }
}

import { startNode } from "../support/process.ts"

export const program = (name, env?) => startNode("test/signals/fixtures/endings.ts", [name], env)

/** Starts a program whose stdout is not read, and returns once it has ended all but its output. */
export const unread = async (name) => {
  const started = program(name)
  started.child.stdout.pause()
  await started.waitFor(/ended/)
  return started
}

export const floodOf = ({ output }) => output.match(/x{2,}/g).join("").length

/**
 * The names of signals: which are valid, and which stop a process by default.
 */
import { constants } from "node:os"
import * as Options from "../shared/options.ts"
import type { SignalMap } from "./model.ts"

export const defaultSignals: SignalMap = { SIGINT: "SIGINT", SIGTERM: "SIGTERM", SIGHUP: "SIGHUP", SIGQUIT: "SIGQUIT" }

export const signalRule: Options.Rule = Options.rule(
  'a signal that a process can catch, such as "SIGTERM"',
  // Windows raises some signals that it has no number for.
  (name) =>
    typeof name === "string" &&
    name !== "SIGKILL" &&
    name !== "SIGSTOP" &&
    (Object.hasOwn(constants.signals, name) || Object.hasOwn(defaultSignals, name))
)

export const checkSignalMap = (caller: string, signals: SignalMap | undefined): void => {
  for (const [name, label] of Object.entries(signals ?? {})) {
    Options.checkValue(caller, "a key of signals", name, signalRule)
    if (label !== undefined) Options.checkValue(caller, `signals.${name}`, label, Options.text)
  }
}

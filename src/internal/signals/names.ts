/**
 * The names of signals: which are valid, and which stop a process by default.
 */
import * as Options from "../shared/options.ts"
import type { SignalMap } from "./model.ts"

export const defaultSignals: SignalMap = { SIGINT: "SIGINT", SIGTERM: "SIGTERM", SIGHUP: "SIGHUP", SIGQUIT: "SIGQUIT" }

/**
 * What Node knows on any platform, but for KILL and STOP. A listener for a signal that this platform lacks is never
 * called, so one list of signals can serve them all.
 */
const catchable = new RegExp(
  "^SIG(ABRT|ALRM|BREAK|BUS|CHLD|CONT|FPE|HUP|ILL|INFO|INT|IO|IOT|LOST|PIPE|POLL|PROF|PWR|QUIT|SEGV|STKFLT|SYS|TERM|" +
    "TRAP|TSTP|TTIN|TTOU|UNUSED|URG|USR1|USR2|VTALRM|WINCH|XCPU|XFSZ)$"
)

export const signalRule: Options.Rule = Options.rule(
  'a signal that a process can catch, such as "SIGTERM"',
  (name) => typeof name === "string" && catchable.test(name)
)

export const checkSignalMap = (caller: string, signals: SignalMap | undefined): void => {
  for (const [name, label] of Object.entries(signals ?? {})) {
    Options.checkValue(caller, "a key of signals", name, signalRule)
    if (label !== undefined) Options.checkValue(caller, `signals.${name}`, label, Options.text)
  }
}

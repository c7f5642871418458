/**
 * The applications of a process, and how they ended.
 */
import type { Host, Hosted, Outcome } from "../lifecycle/host.ts"
import type { Reason } from "../lifecycle/model.ts"

export class Applications implements Host {
  /** Those that take signals. A `Lifecycle.layer` does only once its Scope closes. */
  readonly listening: Set<Hosted> = new Set()
  hasAnyListened = false
  /** Whether one had to force or abandon anything. */
  hasForced = false
  private readonly running = new Set<Hosted>()

  starting(application: Hosted, { form }: { readonly form: string }): void {
    this.running.add(application)
    if (form !== "layer") this.leaving(application)
  }

  leaving(application: Hosted): void {
    this.hasAnyListened = true
    if (this.running.has(application)) this.listening.add(application)
  }

  stopped(application: Hosted, { forced }: Outcome): void {
    this.running.delete(application)
    this.listening.delete(application)
    this.hasForced ||= forced
  }

  /** False if no application was there to stop. */
  stop(reason: Reason, isFirst: boolean): boolean {
    const applications = [...this.listening]
    for (const application of applications) {
      if (isFirst || application.reason === undefined) application.requestStop(reason)
      else application.skipPhase()
    }
    return applications.length > 0
  }
}

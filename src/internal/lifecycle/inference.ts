/**
 * The type of the value that a subsystem's hooks get.
 *
 * While TypeScript types an `Effect.fn` among the options, a type parameter that nothing has given yet is `never`, which
 * would make the hook's parameter `any`. That is the service where there is no `provides`, and the bootstrap's result
 * where that is a data-first call, which TypeScript looks at last.
 */

/** The service `S`, or `unknown` where nothing has given one. */
export type Provided<S> = [S] extends [never] ? unknown : S

/** Infers `Seen` from any Effect. It is never generic, so a test of it is decided even where the result is generic. */
export interface Seeing<Seen> {
  readonly pipe: Seen
}

/** The bootstrap's result `A` if the bootstrap has been seen, and otherwise the service. With no bootstrap it is `void`. */
export type Value<A, S, Seen> = [Seen] extends [never] ? Provided<S> : unknown extends Seen ? VoidIfUnknown<A> : A

type VoidIfUnknown<A> = A & (0 extends 1 & A ? unknown : unknown extends A ? void : unknown)

-- This is format 1, and must not change: each upgrade-<format>.sql runs after it.
--
-- The tables mirror those of the state file. Each write is one function, and so one round trip:
-- a client that freezes cannot be left holding a lock.

-- One row. `term` rises whenever a service or a cluster starts. `shards` is 0 for a single service.
CREATE TABLE mpm.store (
    format integer NOT NULL, identity text NOT NULL, term bigint NOT NULL DEFAULT 0,
    shards integer NOT NULL DEFAULT 0, listed boolean NOT NULL DEFAULT false
);
-- Within a term each feed belongs to one shard, and only the shard's last claim may write.
CREATE TABLE mpm.owners (shard integer PRIMARY KEY, claim bigint NOT NULL);
CREATE SEQUENCE mpm.claims;

CREATE TABLE mpm.feeds (feed text COLLATE "C" PRIMARY KEY, seq bigint NOT NULL, body bytea NOT NULL)
    WITH (fillfactor = 50);
CREATE TABLE mpm.checkpoints (feed text COLLATE "C" PRIMARY KEY, body bytea NOT NULL);
CREATE TABLE mpm.journal (
    feed text COLLATE "C", seq bigint, body bytea NOT NULL, PRIMARY KEY (feed, seq)
);
CREATE TABLE mpm.outbox (
    feed text COLLATE "C", seq bigint, body bytea NOT NULL, PRIMARY KEY (feed, seq)
);
CREATE TABLE mpm.inbox (
    feed text COLLATE "C", seq bigint, kind text NOT NULL, body bytea NOT NULL,
    received double precision NOT NULL, packet_id integer NOT NULL, redelivered boolean NOT NULL,
    retained boolean NOT NULL, attempts integer NOT NULL DEFAULT 0, PRIMARY KEY (feed, seq)
);
CREATE TABLE mpm.history (
    feed text COLLATE "C", position bigint, place bytea NOT NULL, content bytea NOT NULL,
    body bytea NOT NULL, PRIMARY KEY (feed, position)
);

-- Bodies are short-lived and mostly floating-point numbers: compressing them only costs time.
ALTER TABLE mpm.feeds ALTER body SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
ALTER TABLE mpm.checkpoints ALTER body SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
ALTER TABLE mpm.journal ALTER body SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
ALTER TABLE mpm.outbox ALTER body SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
ALTER TABLE mpm.inbox ALTER body SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);

-- Until the transaction ends, hold a shard, or the whole store (-1). 1936552045 spells "smpm".
CREATE FUNCTION mpm.hold(part integer, alone boolean) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF part >= 0 THEN
        PERFORM pg_advisory_xact_lock_shared(1936552045, -1);
    END IF;
    IF alone THEN
        PERFORM pg_advisory_xact_lock(1936552045, part);
    ELSE
        PERFORM pg_advisory_xact_lock_shared(1936552045, part);
    END IF;
END $$;

-- Fails unless the claim is the shard's last. No later one is granted before the transaction ends.
CREATE FUNCTION mpm.fence(my_shard integer, my_claim bigint, alone boolean DEFAULT false)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mpm.hold(my_shard, alone);
    IF NOT EXISTS (SELECT FROM mpm.owners WHERE shard = my_shard AND claim = my_claim) THEN
        RAISE SQLSTATE 'MPM01';
    END IF;
END $$;

-- Fences every owner. Fails if the shard map is not the one that the caller has prepared for.
CREATE FUNCTION mpm.begin_term(
    old_shards integer, old_listed boolean, new_shards integer, new_listed boolean,
    OUT new_term bigint
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mpm.hold(-1, true);
    UPDATE mpm.store SET term = term + 1, shards = new_shards, listed = new_listed
        WHERE (shards, listed) IN ((old_shards, old_listed), (new_shards, new_listed))
        RETURNING term INTO new_term;
    IF NOT FOUND THEN
        RAISE SQLSTATE 'MPM01';
    END IF;
    DELETE FROM mpm.owners;
END $$;

CREATE FUNCTION mpm.claim(my_shard integer, my_term bigint, OUT my_claim bigint)
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mpm.hold(my_shard, true);
    IF my_term <> (SELECT term FROM mpm.store) THEN
        RAISE SQLSTATE 'MPM01';
    END IF;
    my_claim := nextval('mpm.claims');
    INSERT INTO mpm.owners VALUES (my_shard, my_claim)
        ON CONFLICT (shard) DO UPDATE SET claim = excluded.claim;
END $$;

-- Runs alone in its shard: beside a commit, neither would see the other's rows.
CREATE FUNCTION mpm.append(
    my_shard integer, my_claim bigint, names text[], seqs bigint[], kinds text[], bodies bytea[],
    times double precision[], packet_ids integer[], redeliveries boolean[], retentions boolean[]
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mpm.fence(my_shard, my_claim, true);
    INSERT INTO mpm.inbox
        SELECT * FROM unnest(
            names, seqs, kinds, bodies, times, packet_ids, redeliveries, retentions
        ) AS input (feed, seq)
        WHERE input.seq > coalesce((SELECT seq FROM mpm.feeds WHERE feed = input.feed), 0)
        ON CONFLICT DO NOTHING;
END $$;

CREATE FUNCTION mpm.attempt(
    my_shard integer, my_claim bigint, name text, input_seq bigint, OUT tries integer
) LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mpm.fence(my_shard, my_claim);
    UPDATE mpm.inbox SET attempts = attempts + 1 WHERE feed = name AND seq = input_seq
        RETURNING attempts INTO tries;
END $$;

CREATE FUNCTION mpm.commit(
    my_shard integer, my_claim bigint, name text, last_seq bigint, wipe boolean, books bytea,
    parcel bytea, new_checkpoint bytea, journal_seqs bigint[], journal_bodies bytea[],
    positions bigint[], places bytea[], contents bytea[], figures bytea[], forget_until bigint
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mpm.fence(my_shard, my_claim);
    -- A commit whose reply was lost comes again, perhaps while the first is still running.
    IF (SELECT seq FROM mpm.feeds WHERE feed = name FOR UPDATE) >= last_seq THEN
        RETURN;
    END IF;
    DELETE FROM mpm.inbox WHERE feed = name AND seq <= last_seq;
    IF wipe THEN
        DELETE FROM mpm.feeds WHERE feed = name;
        DELETE FROM mpm.checkpoints WHERE feed = name;
        DELETE FROM mpm.journal WHERE feed = name;
        DELETE FROM mpm.history WHERE feed = name;
    END IF;
    IF books IS NOT NULL THEN
        INSERT INTO mpm.feeds VALUES (name, last_seq, books)
            ON CONFLICT (feed) DO UPDATE SET seq = excluded.seq, body = excluded.body;
    END IF;
    IF parcel IS NOT NULL THEN
        INSERT INTO mpm.outbox VALUES (name, last_seq, parcel) ON CONFLICT DO NOTHING;
    END IF;
    IF new_checkpoint IS NOT NULL THEN
        INSERT INTO mpm.checkpoints VALUES (name, new_checkpoint)
            ON CONFLICT (feed) DO UPDATE SET body = excluded.body;
        DELETE FROM mpm.journal WHERE feed = name;
    END IF;
    INSERT INTO mpm.journal SELECT name, * FROM unnest(journal_seqs, journal_bodies);
    INSERT INTO mpm.history SELECT name, * FROM unnest(positions, places, contents, figures);
    IF forget_until > 0 THEN
        DELETE FROM mpm.history WHERE feed = name AND position <= forget_until;
    END IF;
END $$;

CREATE FUNCTION mpm.sent(my_shard integer, my_claim bigint, names text[], seqs bigint[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mpm.fence(my_shard, my_claim);
    FOR k IN 1 .. cardinality(names) LOOP
        DELETE FROM mpm.outbox WHERE feed = names[k] AND seq <= seqs[k];
    END LOOP;
END $$;

-- Format 2 adds the log of each feed's workers and tasks. It alters nothing of format 1, so a
-- service of that format can go on until its successor has fenced it.

CREATE TABLE mpm.fleets (
    feed text COLLATE "C", seq bigint, body bytea NOT NULL, PRIMARY KEY (feed, seq)
);
ALTER TABLE mpm.fleets ALTER body SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);

-- Runs in the same statement as mpm.commit, before it or after it.
CREATE FUNCTION mpm.log_fleet(
    my_shard integer, my_claim bigint, name text, last_seq bigint, entry bytea, truncates boolean
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mpm.fence(my_shard, my_claim);
    IF (SELECT seq FROM mpm.feeds WHERE feed = name FOR UPDATE) > last_seq THEN
        RETURN;
    END IF;
    IF truncates THEN
        DELETE FROM mpm.fleets WHERE feed = name AND seq < last_seq;
    END IF;
    IF entry IS NOT NULL THEN
        INSERT INTO mpm.fleets VALUES (name, last_seq, entry) ON CONFLICT DO NOTHING;
    END IF;
END $$;

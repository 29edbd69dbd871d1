<?php

// Symfony's tag-aware Redis adapter, at two members. The arguments are their addresses.

declare(strict_types=1);

require 'Symfony/Component/Cache/autoload.php';

use Symfony\Component\Cache\Adapter\RedisAdapter;
use Symfony\Component\Cache\Adapter\RedisTagAwareAdapter;

[$one, $other] = array_map(
    fn (string $address) => new RedisTagAwareAdapter(RedisAdapter::createConnection("redis://$address"), 'shop'),
    array_slice($argv, 1),
);
$expect = function (array $wanted) use ($other): void {
    $found = array_values(array_filter(['kettle', 'teapot', 'spoon'], [$other, 'hasItem']));
    if ($found !== $wanted) {
        throw new RuntimeException('The cache has ' . json_encode($found));
    }
};

foreach (['kettle' => ['hot', 'metal'], 'teapot' => ['hot'], 'spoon' => ['metal']] as $name => $tags) {
    $one->save($one->getItem($name)->set($name)->tag($tags));
}
$expect(['kettle', 'teapot', 'spoon']);
$one->invalidateTags(['hot']);
$expect(['spoon']);
$one->clear();
$expect([]);
